# Installs the C library:  make install [PREFIX=/usr/local] [DESTDIR=...] [FEATURES=hardened]
# Where that needs sudo, run `make` first: root then needs no Rust.
PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
MANDIR ?= $(PREFIX)/share/man
CARGO ?= cargo
FEATURES ?=
BUILD ?= target/install

VERSION := $(shell sed -n '/^.workspace.package/,$$ s/^version = "\(.*\)"/\1/p' Cargo.toml)
# Every release keeps the functions of those before it, so this number stays.
SONAME := libsnug.so.0
BUILT := $(BUILD)/release
STAMP := $(BUILD)/built-with-features-$(FEATURES)
LIB := $(DESTDIR)$(LIBDIR)
MAN := $(DESTDIR)$(MANDIR)/man3
SERVER_CALLS := snug_set snug_get_metrics snug_thread_bytes snug_wait_for_soft_limit snug_compact \
	snug_profile_start snug_profile_pause snug_profile_stop snug_profile_write
HEAP_CALLS := snug_heap_alloc snug_heap_realloc snug_heap_free snug_heap_check snug_heap_print snug_heap_save
FILL = sed -e 's|@PREFIX@|$(PREFIX)|; s|@LIBDIR@|$(LIBDIR)|; s|@INCLUDEDIR@|$(INCLUDEDIR)|; s|@VERSION@|$(VERSION)|' \
	-e 's|@SONAME@|$(SONAME)|' -e "s|@LIB_TO_INCLUDE@|$$(realpath -ms --relative-to='$(LIBDIR)' '$(INCLUDEDIR)')|"

.PHONY: all install uninstall
all: $(STAMP)

$(STAMP): Makefile Cargo.toml Cargo.lock build.rs crates/c/Cargo.toml crates/c/build.rs $(shell find src crates/c/src -name '*.rs')
	SNUG_SONAME=$(SONAME) $(CARGO) build --release --locked --package snugalloc-c --features '$(FEATURES)' --target-dir '$(BUILD)'
	rm -f '$(BUILD)'/built-with-features-*
	touch '$@'

install: all
	install -d '$(LIB)/pkgconfig' '$(LIB)/cmake/snug' '$(DESTDIR)$(INCLUDEDIR)' '$(MAN)'
	install -m 755 '$(BUILT)/libsnug.so' '$(LIB)/libsnug.so.$(VERSION)'
	ln -sf libsnug.so.$(VERSION) '$(LIB)/$(SONAME)'
	ln -sf $(SONAME) '$(LIB)/libsnug.so'
	install -m 644 '$(BUILT)/libsnug.a' '$(LIB)'
	install -m 644 crates/c/include/snug.h '$(DESTDIR)$(INCLUDEDIR)'
	$(FILL) crates/c/install/snug.pc.in | install -m 644 /dev/stdin '$(LIB)/pkgconfig/snug.pc'
	$(FILL) crates/c/install/snugConfig.cmake.in | install -m 644 /dev/stdin '$(LIB)/cmake/snug/snugConfig.cmake'
	$(FILL) crates/c/install/snugConfigVersion.cmake.in | install -m 644 /dev/stdin '$(LIB)/cmake/snug/snugConfigVersion.cmake'
	install -m 644 crates/c/man/libsnug.3 crates/c/man/snug_heap_init.3 '$(MAN)'
	for call in $(SERVER_CALLS); do ln -sf libsnug.3 '$(MAN)'/$$call.3; done
	for call in $(HEAP_CALLS); do ln -sf snug_heap_init.3 '$(MAN)'/$$call.3; done
	@if [ -z '$(DESTDIR)' ] && [ -w /etc/ld.so.cache ] && ldconfig -vNX 2>/dev/null | grep -q '^$(LIBDIR):'; then ldconfig; fi

uninstall:
	rm -f '$(LIB)'/libsnug.a '$(LIB)'/libsnug.so '$(LIB)/$(SONAME)' '$(LIB)/libsnug.so.$(VERSION)' '$(LIB)/pkgconfig/snug.pc'
	rm -f '$(LIB)/cmake/snug/snugConfig.cmake' '$(LIB)/cmake/snug/snugConfigVersion.cmake' '$(DESTDIR)$(INCLUDEDIR)/snug.h'
	for page in libsnug snug_heap_init $(SERVER_CALLS) $(HEAP_CALLS); do rm -f '$(MAN)'/$$page.3; done
