from expcore._evaluation._evaluator import Evaluator
from expcore._search._search import Search, Starts

class Cma(Search):
    def __init__(self, evaluator: Evaluator, starts: Starts) -> None: ...
