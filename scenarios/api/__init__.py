"""What a program or a command can ask for beside a run or a study."""
