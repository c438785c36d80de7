"""Results as Markdown."""


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def seconds(result):
    """Its time, or why that does not count."""
    if result["status"] == "time limit":
        return f"over {result['seconds']:.0f}"
    if result["status"] not in ("optimal", "optimal_inaccurate"):
        return result["status"]
    text = f"{result['seconds']:.{3 if result['seconds'] < 0.1 else 2}f}"
    return text if result["solved"] else f"{text}, inaccurate"


def memory(result):
    return f"{result['memory']:,.0f}" if result["solved"] else ""


def algorithms(result):
    return ", ".join(result.get("algorithms", ()))


def speed_up(ours, *peers):
    """How many times as long the quickest peer takes. One that was stopped would have needed more than its limit."""
    timed = [peer for peer in peers if peer["solved"] or peer["status"] == "time limit"]
    if not (ours["solved"] and timed):
        return ""
    quickest = min(timed, key=lambda peer: peer["seconds"])
    ratio = quickest["seconds"] / ours["seconds"]
    text = f"{ratio:,.{1 if ratio < 10 else 0}f}"
    return text if quickest["solved"] else f"over {text}"
