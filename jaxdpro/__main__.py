from jaxdpro.cli.main import main

main()
