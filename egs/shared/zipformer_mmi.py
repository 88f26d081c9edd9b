#!/usr/bin/env python3
"""Takes a corpus through icefall's own zipformer_mmi, to a student that sherpa-onnx can run.

It needs k2, and a checkout of icefall in ICEFALL_ROOT, which it does not change. Running it again
resumes. Options that it does not know go to train.py, such as --world-size=4 --use-fp16=true
--max-duration=500.

stages: 1 data, 2 first model, 3 trees, 4 teachers, 5 student, 6 baselines, 7 decoding, 8 export
"""

from zipformer_steps.driver import build_parser, main
from zipformer_steps.plan import Plan
from zipformer_steps.sizes import SIZES

if __name__ == "__main__":
    parser = build_parser(
        __doc__, Plan, "zipformer_mmi", ["stock", "baseline", "student", "ensemble"]
    )
    add = parser.add_argument
    add("--size", choices=SIZES, default="full", help="small is for a CPU (default: %(default)s)")
    add("--first-epochs", type=int, help="of the first model (default: by --size)")
    add("--teacher-epochs", type=int, help="of each teacher")
    add("--num-leaves", dest="leaves", type=int, help="of each teacher's tree")
    add("--num-teachers", type=int, help="each has a tree of its own")
    args, flags = parser.parse_known_args()
    if args.num_teachers == 1:
        parser.error("--num-teachers must be at least 2")
    main(Plan, SIZES[args.size], args, flags)
