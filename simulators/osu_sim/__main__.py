from osu_sim._cli import main

main()
