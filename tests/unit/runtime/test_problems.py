from ldmingest.runtime.problems import NOTICE_SECONDS, Area, Problems

WORDS = {"what": "Products were lost", "cause": "a cause", "cure": "a cure"}


def test_a_notice_stays_for_its_hour_whatever_succeeds():
    now = 0
    problems = Problems(monotonic=lambda: now)
    problems.notice(Area.PQACT, "loss", **WORDS)
    problems.report(Area.PQACT, "failure", **WORDS)
    problems.clear(Area.PQACT, "loss")
    problems.show_only(Area.PQACT, [])
    now = NOTICE_SECONDS - 1
    assert [problem.subject for problem in problems.current()] == ["loss"]
    now = NOTICE_SECONDS
    assert problems.current() == []


def test_a_notice_ends_early_once_the_loss_is_made_good():
    problems = Problems()
    problems.notice(Area.ARCHIVE, "KTLX", **WORDS)
    problems.withdraw(Area.ARCHIVE, "KTLX")
    assert problems.current() == []
