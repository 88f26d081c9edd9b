# Each target sets up the environment that it needs.

PYTHON ?= python3
# The k2 wheel below exists for Python 3.11 on Linux x86-64.
K2_PYTHON ?= $(shell python3.11 -V >/dev/null 2>&1 && echo python3.11 || echo $(PYTHON))
TORCH ?= torch==2.13.0
K2 := k2==1.23.4 --hash=sha256:5b5f709b12b9cd092b583984d0b7d940c9f898101259c998d68d1f4adefa48d4

# Those of torch 2.1 to 2.9. Each takes about half a gigabyte.
TRITONS ?= 2.1.0 2.2.0 2.3.1 3.0.0 3.1.0 3.2.0 3.3.1 3.4.0 3.5.1

GPU_TESTS := $(wildcard tests/engine/test_*triton.py tests/on_a_device/check_*.py) \
	tests/engine/test_frame_sums.py tests/losses/test_devices.py tests/losses/test_token_kl.py \
	tests/plugin/test_icefall_recipes.py tests/recipe/test_on_a_gpu.py

ICEFALL_TS_DATA ?= $(abspath $(wildcard ../shared))
ifneq ($(ICEFALL_TS_DATA),)
export ICEFALL_TS_DATA
endif

.PHONY: demo test lint test-k2 test-gpu test-pretrained test-triton bench

demo: .venv/ready
	.venv/bin/icefall-ts demo $(ARGS)

test: .venv/ready
	.venv/bin/pytest $(ARGS)

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

test-k2: .venv-k2/ready
	.venv-k2/bin/pytest -m k2 $(ARGS)

# In your own environment, whose torch sees a GPU. It needs the extra `test`.
test-gpu:
	$(PYTHON) -c 'import sys, torch; torch.cuda.is_available() or sys.exit("torch sees no GPU")'
	$(PYTHON) -m pytest $(GPU_TESTS) $(ARGS)

test-pretrained: .venv/ready
	.venv/bin/pytest -m pretrained $(ARGS)

test-triton: $(TRITONS:%=.venv/triton/%/ready)
	.venv/bin/python -m benchmarks.kernels compile --triton $(^D) $(ARGS)

bench: .venv-k2/ready
	.venv-k2/bin/python -m benchmarks.losses $(ARGS)
	.venv-k2/bin/python -m benchmarks.token_kl
	.venv-k2/bin/python -m benchmarks.transducer

.venv/ready: setup.cfg
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet '$(TORCH)' --editable '.[dev]'
	touch $@

.venv/triton/%/ready: | .venv/ready
	.venv/bin/pip install --quiet --no-deps --upgrade --target $(@D) triton==$*
	touch $@

# k2 is tied to one build of torch, so it lives apart. icefall needs pypinyin.
.venv-k2/ready: setup.cfg
	test -x .venv-k2/bin/pip || $(K2_PYTHON) -m venv .venv-k2
	.venv-k2/bin/pip install --quiet torch==1.13.1 'numpy<2' --editable '.[test,onnx]' \
		graphviz six pypinyin
	echo '$(K2)' > .venv-k2/k2.txt
	.venv-k2/bin/pip install --quiet --no-deps --require-hashes -r .venv-k2/k2.txt
	.venv-k2/bin/python -c 'import k2'
	touch $@
