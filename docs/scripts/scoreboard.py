"""Print the conformance scoreboard: python docs/scripts/scoreboard.py [TARGET...]"""

import sys
from collections import Counter

from conformance import Suite

FORMS = {"python-control": ("tf", "ss"), "scipy": ("tf", "zpk", "ss"), "octave": ("tf", "ss")}


def format_score(results):
    return f"{sum(result.status == 'pass' for result in results)} of {len(results)}"


def build_row(target, form):
    # Exclude methods that do not support this form: that is a convention, not a failure.
    results = [
        result
        for result in Suite(target, forms=form).run().results
        if result.status == "pass" or result.case
    ]
    numerical_results = [result for result in results if result.group != "refusal"]
    refusal_results = [result for result in results if result.group == "refusal"]
    causes = Counter(result.cause.split(";")[0] for result in numerical_results if result.cause)
    top_causes = "; ".join(f"{cause} ({count})" for cause, count in causes.most_common(2))
    scores = map(format_score, (numerical_results, refusal_results))
    return [target, form, *scores, top_causes]


def main():
    print("| Target | Form | Numbers | Bad input | Most common diagnoses |\n|---|---|---|---|---|")
    for target in sys.argv[1:] or FORMS:
        for form in FORMS[target]:
            print("|", " | ".join(build_row(target, form)), "|", flush=True)


if __name__ == "__main__":
    main()
