from pyfatrop_mu._cli.main import main

main()
