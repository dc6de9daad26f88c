from ..sections import main

if __name__ == "__main__":
    main(__package__)
