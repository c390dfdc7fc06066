from riskspark.cli import main

main()
