from vsmgw.cli import main

main()
