"""Results as Markdown."""


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def cell(result):
    if result is None:
        return ""
    if result["solved"]:
        return f"{result['seconds']:.{3 if result['seconds'] < 0.1 else 2}f} s"
    if result["status"] == "time limit":
        return f"over {result['seconds']:.0f} s"
    if "error" in result and result["status"] == "optimal":
        return f"off by {result['error']:.0e}"
    return "iteration limit" if result["status"] == "user_limit" else result["status"]


def met(condition):
    return "yes" if condition else "**no**"
