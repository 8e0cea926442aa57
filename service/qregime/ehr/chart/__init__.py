"""From a call's FHIR resources to a patient, with the evidence for each input."""
