from osu_daemon.cli._app import main

main()
