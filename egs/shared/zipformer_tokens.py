#!/usr/bin/env python3
"""Compares CTC, CR-CTC, transducer and streaming models with their students.

They train in a small, patched copy of icefall's own `zipformer`. It needs k2, and a checkout of
icefall in ICEFALL_ROOT. Running it again resumes. Options that it does not know go to train.py.

stages: 1 data, 4 baselines, whose seeds are the teachers, 5 students, 7 decoding
"""

from zipformer_steps.driver import build_parser, main
from zipformer_steps.sizes import TOKEN_SIZES
from zipformer_steps.token_plan import TokenPlan

if __name__ == "__main__":
    parser = build_parser(__doc__, TokenPlan, "zipformer", list(TokenPlan.ROWS))
    parser.set_defaults(num_seeds=3)
    parser.add_argument(
        "--size", choices=TOKEN_SIZES, default="small", help="small suits a CPU, and medium a GPU"
    )
    args, flags = parser.parse_known_args()
    main(TokenPlan, TOKEN_SIZES[args.size], args, flags)
