# pack.sh runs nfpm in the directory that it makes the tarball from.
name: jims
arch: ${ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
section: net
priority: optional
maintainer: The JIMS project <jims@example.invalid>
license: Apache-2.0
description: |-
  delay-tolerant publish/subscribe node for ad-hoc wifi
  Nodes find each other by broadcast and carry each other's messages.
  Programs use topics and queues over STOMP on a unix socket.
depends: [passwd]
recommends: [wireless-regdb]
contents:
  - {src: usr, dst: /usr, type: tree}
  - {src: etc/jims/jimsd.toml, dst: /etc/jims/jimsd.toml, type: config|noreplace}
scripts:
  postinstall: postinst
  preremove: prerm
  postremove: postrm
