"""From a FHIR R4 chart to a patient, and from a recommendation to a CDS Hooks card."""
