# `make package` stages an installation under dist/root and packs it with this.
name: weir
arch: ${ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
section: net
maintainer: The Weir project
homepage: https://github.com/weir-router/weir
description: |
  software router with a managed, shaped bottleneck on each port
  Weir forwards packets over AF_XDP through active queue management, a token
  bucket and a delay line. The service is installed but not enabled.
contents:
  - src: dist/root/usr
    dst: /usr
    type: tree
  - src: dist/root/etc/weir/router.toml
    dst: /etc/weir/router.toml
    type: config|noreplace
scripts:
  postinstall: packaging/postinstall.sh
  preremove: packaging/preremove.sh
