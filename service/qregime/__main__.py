from qregime.cli.main import app

app(prog_name="qregime")
