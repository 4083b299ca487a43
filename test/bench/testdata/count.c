// A QEMU 7.2 plugin that counts the guest instructions run from each address, in the file that its one argument
// (out=FILE) names: a 64-bit counter for each 4 bytes. Debian ships no header for plugins, hence the declarations.
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

struct block;
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t plugin, void (*translated)(uint64_t, struct block *));
void qemu_plugin_register_vcpu_tb_exec_cb(struct block *, void (*ran)(unsigned, void *), int flags, void *data);
size_t qemu_plugin_tb_n_insns(const struct block *);
uint64_t qemu_plugin_tb_vaddr(const struct block *);

int qemu_plugin_version = 1;

// Addresses past the last counter, which are the kernel's helpers for atomics, share the first.
enum { counters = 4 << 20 };
static uint64_t *counts;

static void ran(unsigned cpu, void *data) {
	uintptr_t packed = (uintptr_t)data;
	__atomic_fetch_add(&counts[packed % counters], packed / counters, __ATOMIC_RELAXED);
}

static void translated(uint64_t plugin, struct block *block) {
	uint64_t index = qemu_plugin_tb_vaddr(block) / 4;
	uintptr_t packed = qemu_plugin_tb_n_insns(block) * counters + (index < counters ? index : 0);
	qemu_plugin_register_vcpu_tb_exec_cb(block, ran, 0, (void *)packed);
}

int qemu_plugin_install(uint64_t plugin, const void *info, int argc, char **argv) {
	int file = argc == 1 ? open(argv[0] + strlen("out="), O_RDWR | O_CREAT | O_TRUNC, 0600) : -1;
	if (file < 0 || ftruncate(file, counters * sizeof *counts) != 0) {
		return 1;
	}
	counts = mmap(NULL, counters * sizeof *counts, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
	close(file);
	qemu_plugin_register_vcpu_tb_trans_cb(plugin, translated);
	return counts == MAP_FAILED;
}
