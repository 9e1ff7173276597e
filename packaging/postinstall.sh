#!/bin/sh
# A running router is left alone: restarting it is the operator's decision.
if [ -d /run/systemd/system ]; then systemctl daemon-reload; fi
