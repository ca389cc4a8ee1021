# For nfpm. hack/release makes the files that are not under packaging/.
name: emsvc-relay
version: ${VERSION}
version_schema: none
arch: ${ARCH}
section: net
priority: optional
maintainer: ${MAINTAINER}
description: |
  emergency calling at Layer 2: the relay
  Forwards emergency calls through a bridge, access point or mesh node, and
  adds the caller's port to each. Calls continue while its daemon is stopped.
depends: [procps]
suggests: [hostapd]
scripts:
  postinstall: packaging/debian/daemon.postinst
  preremove: packaging/debian/daemon.prerm
  postremove: packaging/debian/postrm
contents:
  - {src: bin/relay, dst: /usr/bin/relay}
  - {src: packaging/systemd/emsvc-relay.service, dst: /lib/systemd/system/}
  - {src: relay.8.gz, dst: /usr/share/man/man8/}
  - {src: relay.bash, dst: /usr/share/bash-completion/completions/relay}
  - {src: relay.zsh, dst: /usr/share/zsh/vendor-completions/_relay}
  - {src: relay.fish, dst: /usr/share/fish/vendor_completions.d/}
  - {src: relay.copyright, dst: /usr/share/doc/emsvc-relay/copyright}
  - {src: relay.changelog.gz, dst: /usr/share/doc/emsvc-relay/changelog.gz}
  - {src: relay.lintian, dst: /usr/share/lintian/overrides/emsvc-relay}
  - {src: docs, dst: /usr/share/doc/emsvc-relay/docs}
  - {src: packaging/reference/relay.toml, dst: /usr/share/doc/emsvc-relay/examples/}
  - {dst: /etc/emsvc, type: dir}
