#!/bin/sh
# The main job as a user gets it: from a wheel, built from the sdist and installed outside the checkout.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=$checkout/.venv/bin/python
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$python" -m build --outdir dist "$checkout" >build.log 2>&1 || { cat build.log; exit 1; }
"$python" -m venv user
user/bin/pip install -q dist/*.whl
user/bin/wanloom run "$checkout/examples/three-sites/network.yaml" "$checkout/examples/three-sites/demands.csv" \
    -o out ${CI:+--on ovs}

if git -C "$checkout" rev-parse HEAD >/dev/null 2>&1; then
    user/bin/pip install -q --force-reinstall --no-deps "git+file://$checkout"
    user/bin/wanloom run "$checkout/examples/abilene/network.yaml" "$checkout/examples/abilene/demands.csv" \
        -o out --on model >/dev/null
fi
