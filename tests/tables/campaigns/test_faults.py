"""Kills, full disks and races. Each runs a step in a forked child, which has nothing to import."""

import os
import shutil
import signal
import sys
from itertools import count

import pytest
from population import applicants, responding
from test_campaign import steps_logged

import torchperf as tp

resource = pytest.importorskip("resource", reason="it needs fork and resource limits")
pytestmark = pytest.mark.usefixtures("shared_fits")
REFUSED = 2


class Trial:
    """A campaign of two deployments, and what it comes to when nothing disturbs it."""

    def __init__(self, folder):
        settings = {"target": "default", "hidden": [], "effort": 0.01, "samples_per_step": 40, "horizon": 2}
        campaign = tp.Campaign.create(folder / "campaign", applicants(80), **settings)
        self.folder, self.weeks, self.copies = folder, [], count()
        for week in range(2):
            self.weeks.append(folder / f"{week}.csv")
            responding(campaign.ask().model, 40, week + 1).to_csv(self.weeks[-1])
            shutil.copytree(campaign.folder, folder / f"before-{week}")
            campaign.tell(self.weeks[-1])
        self.model = campaign.export().read_bytes()

    def before(self, week):
        return tp.Campaign(
            shutil.copytree(self.folder / f"before-{week}", self.folder / str(next(self.copies)))
        )

    def start(self, campaign, week, prepare=lambda: None):
        return forked(lambda: (prepare(), campaign.tell(self.weeks[week])))

    def finish(self, campaign, week):
        """Whether the disturbed tell had happened."""
        told = campaign.status().elapsed
        assert told in (week, week + 1) and campaign.status().rows == 40 * told
        for file in self.weeks[told:]:
            campaign.ask(), campaign.tell(file)
        assert campaign.export().read_bytes() == self.model and steps_logged(campaign) == [1, 2]
        return told > week


def forked(work):
    if pid := os.fork():
        return pid
    status = 1
    try:
        work()
        status = 0
    except tp.InputError as error:
        status = REFUSED if "as it was" in str(error) or "already told" in str(error) else 1
    except tp.TorchperfWarning:  # the charts could not be written
        status = 0
    finally:
        os._exit(status)


def arm(folder, left):
    """Kill this process at the last of so many writes."""

    def hook(event, arguments):
        nonlocal left
        opens = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        writes = opens or event in ("os.rename", "os.remove", "os.mkdir")
        if writes and str(arguments[0]).startswith(str(folder)) and (left := left - 1) == 0:
            if event == "os.rename":  # as if the write before had been torn
                os.truncate(arguments[0], 10)
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


def ended(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return Trial(tmp_path_factory.mktemp("trial"))


@pytest.mark.long
def test_a_kill_at_every_write(trial):
    happened = []
    for write in count(1):
        campaign = trial.before(0)
        status = ended(trial.start(campaign, 0, lambda: arm(campaign.folder, write)))  # noqa: B023
        happened.append(trial.finish(campaign, 0))
        if status != -signal.SIGKILL:
            break
    assert status == 0 and happened == sorted(happened) and happened.count(False) >= 8 and happened[-2]


@pytest.mark.long
@pytest.mark.parametrize("room", [0, 1500, 5000])
def test_a_full_disk(trial, room):
    campaign = trial.before(1)
    status = ended(trial.start(campaign, 1, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))))
    assert status == REFUSED and not list(campaign.folder.rglob("*.partial"))
    assert not trial.finish(campaign, 1)


@pytest.mark.long
def test_of_two_tells_at_once_one_counts(trial):
    campaign = trial.before(0)
    assert sorted(map(ended, [trial.start(campaign, 0) for _ in range(2)])) == [0, REFUSED]
    assert trial.finish(campaign, 0)


STEPS = {
    "a week within a hold": lambda campaign: campaign.tell(applicants(40, 3), steps=1),
    "outcomes": lambda campaign: campaign.outcomes(applicants(40, 1)),
    "the end of a hold": lambda campaign: campaign.abandon(),
    "undo": lambda campaign: campaign.undo(),
    "extend": lambda campaign: campaign.extend(20),
}


@pytest.fixture(scope="module")
def within_a_hold(tmp_path_factory):
    settings = {"target": "default", "hidden": [], "effort": 0.01, "horizon": 12, "id": "applicant_id"}
    campaign = tp.Campaign.create(tmp_path_factory.mktemp("hold"), applicants(80), **settings)
    for seed, steps in [(1, 6), (2, 1)]:
        campaign.ask(), campaign.tell(applicants(40, seed).drop(columns="default"), steps=steps)
    return campaign.folder


@pytest.mark.long
@pytest.mark.parametrize("step", STEPS)
def test_a_kill_at_every_write_of_the_other_steps(within_a_hold, tmp_path, step):
    def fresh():
        shutil.rmtree(tmp_path / "c", ignore_errors=True)
        return tp.Campaign(shutil.copytree(within_a_hold, tmp_path / "c"))

    before = (campaign := fresh()).status()
    STEPS[step](campaign)
    after, model, happened = campaign.status(), campaign.export().read_bytes(), []
    for write in count(1):
        campaign = fresh()
        status = ended(forked(lambda: (arm(campaign.folder, write), STEPS[step](campaign))))  # noqa: B023
        happened.append(campaign.status() == after)
        assert happened[-1] or campaign.status() == before
        if not happened[-1] and write % 4 == 0:
            STEPS[step](campaign)
            assert campaign.status() == after and campaign.export().read_bytes() == model
        if status != -signal.SIGKILL:
            break
    assert status == 0 and happened == sorted(happened) and not happened[0] and happened[-1]
