LIMIT = 0.02


def audit(task, families):
    return 0.0
