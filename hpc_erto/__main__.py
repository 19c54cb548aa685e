from hpc_erto.cli import main

main()
