"""Harden a spam filter's head, on a small pretrained model's embeddings, against spammers who add words.

It needs `pip install transformers`, and downloads a model of 90 MB. The messages are made up from word lists.
The spammers edit text and try it on the filter, whereas the learner sees only embeddings.
"""

import random
import warnings

import torch
from torch import nn
from transformers import AutoModel, AutoTokenizer

import torchperf as tp

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
HISTORY, ROWS, WEEKS, HELD_OUT, TRIES = 1000, 300, 4, 600, 4
SPAM = ["prize", "winner", "free", "cash", "offer", "claim", "urgent", "bonus", "discount", "click", "cheap"]
MAIL = ["meeting", "lunch", "report", "family", "weekend", "project", "dinner", "thanks", "garden", "train"]
EITHER = ["today", "please", "your", "the", "now", "call", "see", "new", "about", "time", "we", "for", "this"]

tokenizer, encoder = AutoTokenizer.from_pretrained(ENCODER), AutoModel.from_pretrained(ENCODER).eval()


@torch.no_grad()
def embedded(texts):
    tokens = tokenizer(texts, padding=True, return_tensors="pt")
    states, mask = encoder(**tokens).last_hidden_state, tokens["attention_mask"][..., None]
    return 4 * (states * mask).sum(1) / mask.sum(1)  # about standardised


def messages(count, seed):
    """(count, 1 + TRIES, 384) each as written and then with harmless words added, and whether it is spam."""
    rng, texts, labels = random.Random(seed), [], []
    for _ in range(count):
        labels.append(is_spam := rng.random() < 0.4)
        own, other = (SPAM, MAIL) if is_spam else (MAIL, SPAM)
        words = [rng.choice(rng.choices([own, other, EITHER], [5, 1, 4])[0]) for _ in range(8)]
        texts += [" ".join(words + rng.sample(MAIL, 3 * (each > 0 and is_spam))) for each in range(1 + TRIES)]
    distinct = {text: index for index, text in enumerate(dict.fromkeys(texts))}
    x = embedded([*distinct])[[distinct[text] for text in texts]]
    return x.view(count, 1 + TRIES, -1), torch.tensor(labels).float()


@torch.no_grad()
def sent(loss, options, y):
    """Each spammer sends the wording that the filter minds least."""
    return options[torch.arange(len(y)), loss.model(options)[..., 0].argmin(1)], y


def main():
    warnings.simplefilter("ignore", tp.MisfitWarning)  # words are not the learner's smooth moves
    torch.manual_seed(0)
    (options, y), held_out = messages(HISTORY, 0), messages(HELD_OUT, 1)
    history, space = (options[:, 0], y), tp.Ball(3.0)
    head = nn.Sequential(nn.Linear(384, 16), nn.Tanh(), nn.Linear(16, 1))
    loss = tp.fit(tp.losses.Brier(head), space, history)
    weeks = [messages(ROWS, 2 + week) for week in range(WEEKS)]
    problem = {"base": history, "horizon": WEEKS, "samples_per_step": ROWS}
    learners = {
        "retraining": tp.baselines.CumulativeRRM(loss, space, every=1, **problem),
        "ResponseLearner": tp.ResponseLearner(loss, space, **problem),
    }
    print(f"The first head, before spammers adapt: {loss(held_out[0][:, 0], held_out[1]).mean():.3f}")
    print(f"The first head, once they have: {loss(*sent(loss, *held_out)).mean():.3f}")
    for name, learner in learners.items():
        for week in weeks:
            deployment = learner.ask()
            learner.tell(deployment, sent(tp.with_theta(loss, deployment.theta), *week))
        final = tp.with_theta(loss, learner.best())
        print(f"{name}, once they have: {final(*sent(final, *held_out)).mean():.3f}")


if __name__ == "__main__":
    main()
