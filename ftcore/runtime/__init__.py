"""What every tracker has, wherever its loop is: the commands, the sources and the clock."""
