from torchperf.cli import main

main()
