#!/bin/sh
# The main job as a user gets it: from a wheel, built from the sdist and installed outside the checkout.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# From a copy, as building writes into the source, and so does an install that may be going on there.
mkdir source
(cd "$checkout" && find . \( -name '.?*' -o -name '*.egg-info' -o -name __pycache__ -o -name '*.so' \
    -o -path ./out -o -path ./build \) -prune -o ! -type d -print0 | tar --null -T - -cf -) | tar -C source -xf -
"$python" -m venv user
user/bin/pip install -q --target builder build
PYTHONPATH=builder user/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
user/bin/pip install -q dist/*.whl
[ -z "${CI:-}" ] || [ -n "$(find user -name 'wanloom*.so')" ] || { cat build.log; exit 1; }
user/bin/wanloom run "$checkout/examples/three-sites/network.yaml" "$checkout/examples/three-sites/demands.csv" \
    -o out ${CI:+--on ovs}

if git -C "$checkout" rev-parse HEAD >/dev/null 2>&1; then
    # From git, and with no C compiler.
    CC=false user/bin/pip install -q --no-cache-dir --force-reinstall --no-deps "git+file://$checkout"
    [ -z "$(find user -name 'wanloom*.so')" ]
    user/bin/wanloom run "$checkout/examples/abilene/network.yaml" "$checkout/examples/abilene/demands.csv" \
        -o out --on model >/dev/null
fi
