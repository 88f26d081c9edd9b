"""A model's distribution of the next token, after each prefix of a token sequence y.

B is the batch, T the frames, C the outputs, and U the tokens of the longest sequence. Row k of a
result [B, U + 1, C] is log P(c | the first k tokens, x), and its blank's column is the probability
that the sequence ends there. So a row sums to one, and the sum along y, with its end, is log P(y).

A row is all -inf if the model cannot produce its prefix. Rows past a sequence's end are uniform.
NaN or +inf in a model's scores is an error. Under float16 autocast it makes the whole result NaN,
which `TokenKLLoss` then treats as an overflow.

Whatever follows from the tokens and the lengths alone is worked out on the host, and goes to the
device in one copy.
"""

from icefall_ts.losses.next_token.batch import TokenBatch, Tokens, one_each, token_lists
from icefall_ts.losses.next_token.ctc import ctc_log_probability, ctc_next_token
from icefall_ts.losses.next_token.joiner_sweep import sweep_joiner
from icefall_ts.losses.next_token.rows import overflowed
from icefall_ts.losses.next_token.transducer import transducer_next_token

__all__ = [
    "TokenBatch",
    "Tokens",
    "ctc_log_probability",
    "ctc_next_token",
    "one_each",
    "overflowed",
    "sweep_joiner",
    "token_lists",
    "transducer_next_token",
]
