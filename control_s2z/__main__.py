"""`python -m control_s2z` is the `s2z` command."""

lazy from control_s2z.cli import main

if __name__ == "__main__":
    main()
