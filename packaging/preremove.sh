#!/bin/sh
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then systemctl disable --now weir.service; fi
