from jaxepi.cli.main import console

console()
