# An OpenWrt package, built from the commit that is checked out around this file. See docs/start/first-call.md.
include $(TOPDIR)/rules.mk

PKG_NAME:=emsvc-relay
PKG_VERSION:=$(or $(EMSVC_VERSION),0.0.0)
PKG_RELEASE:=1
PKG_LICENSE:=MIT
PKG_LICENSE_FILES:=LICENSE

PKG_BUILD_DEPENDS:=golang/host
PKG_BUILD_PARALLEL:=1
PKG_BUILD_FLAGS:=no-mips16

GO_PKG:=github.com/emsvc/emsvc
GO_PKG_BUILD_PKG:=$(GO_PKG)/cmd/relay
GO_PKG_LDFLAGS_X:=$(GO_PKG)/internal/cli.release=$(PKG_VERSION)
# Otherwise the files that the program embeds, such as the BPF objects, are left behind.
GO_PKG_INSTALL_ALL:=1

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/golang/golang-package.mk

define Package/emsvc-relay
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Emergency calling at Layer 2: the relay
  DEPENDS:=$(GO_ARCH_DEPENDS) +kmod-sched-core +kmod-sched-bpf
endef

define Package/emsvc-relay/description
  Forwards emergency calls through a bridge, access point or mesh node, and
  adds the caller's port to each.
endef

define Package/emsvc-relay/conffiles
/etc/emsvc/
endef

define Build/Prepare
	git -C $(CURDIR)/../../.. archive HEAD | $(TAR) -x -C $(PKG_BUILD_DIR)
endef

define Package/emsvc-relay/install
	$(call GoPackage/Package/Install/Bin,$(1))
	$(INSTALL_DIR) $(1)/etc/emsvc $(1)/etc/init.d
	$(INSTALL_BIN) ./files/emsvc-relay.init $(1)/etc/init.d/emsvc-relay
endef

# Through an upgrade the datapath keeps forwarding.
define Package/emsvc-relay/prerm
#!/bin/sh
[ -n "$${IPKG_INSTROOT}" ] || [ "$${PKG_UPGRADE}" = 1 ] || /etc/init.d/emsvc-relay detach || true
endef

$(eval $(call GoBinPackage,emsvc-relay))
$(eval $(call BuildPackage,emsvc-relay))
