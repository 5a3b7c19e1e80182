/* Makes a mapping behave as a card does, with no help from the code under test. x86-64 Linux.
 *
 * The mapping is read-only, so each store traps. The handler does it through a second mapping, and
 * notes it in the card's journal, from which fibre.py takes it to the other cards. During an audit
 * every access traps, and its instruction is kept.
 */
#define _GNU_SOURCE
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

enum { MAPPINGS = 64, JOURNAL_WRITES = 1 << 21, AUDITED = 1 << 16, SINGLE_STEP = 0x100 };

struct journal {
    _Atomic uint64_t writes, other_stores, entries[JOURNAL_WRITES];
};

struct mapping {
    char *start;
    size_t bytes;
    volatile uint32_t *words;
    struct journal *journal;
};

static struct mapping mappings[MAPPINGS], *stepping;
static unsigned plugged;
static int auditing;
static struct sigaction former;

struct { uint8_t code[15], is_store; } accesses[AUDITED];
int access_count;

/* Returns the length of a 32-bit `mov` to memory and gives its value, or returns 0. */
static int decode_store(const uint8_t *code, const greg_t *registers, uint32_t *value) {
    static const int names[] = {REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP,
                                REG_RSI, REG_RDI, REG_R8,  REG_R9,  REG_R10, REG_R11,
                                REG_R12, REG_R13, REG_R14, REG_R15};
    const uint8_t *next = code;
    int rex = (*next & 0xF0) == 0x40 ? *next++ : 0, opcode = *next++, modrm = *next++;
    if (rex & 8 || (opcode != 0x89 && opcode != 0xC7)) return 0;
    int mode = modrm >> 6, base = (modrm & 7) == 4 ? *next++ & 7 : modrm & 7;
    next += mode == 1 ? 1 : mode == 2 || base == 5 ? 4 : 0;
    if (opcode == 0x89) {
        *value = registers[names[(rex & 4) << 1 | (modrm >> 3 & 7)]];
        return next - code;
    }
    memcpy(value, next, 4);
    return next + 4 - code;
}

static struct mapping *mapping_at(const char *address) {
    for (unsigned age = 1; age <= MAPPINGS; age++) {
        struct mapping *one = &mappings[(plugged - age) % MAPPINGS];
        if (one->start <= address && address < one->start + one->bytes) return one;
    }
    return NULL;
}

static void on_access(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    const uint8_t *code = (const uint8_t *)registers[REG_RIP];
    struct mapping *card = mapping_at(info->si_addr);
    uint32_t value;
    int length;
    if (!card) {
        sigaction(number, &former, NULL); /* A real fault, which now happens again. */
    } else if (auditing) {
        memcpy(accesses[access_count % AUDITED].code, code, 15);
        accesses[access_count++ % AUDITED].is_store = registers[REG_ERR] >> 1 & 1;
        mprotect((stepping = card)->start, card->bytes, PROT_READ | PROT_WRITE);
        registers[REG_EFL] |= SINGLE_STEP;
    } else if ((length = decode_store(code, registers, &value))) {
        uint64_t index = ((char *)info->si_addr - card->start) / 4;
        card->words[index] = value;
        struct journal *journal = card->journal;
        journal->entries[journal->writes++ % JOURNAL_WRITES] = (index + 1) << 32 | value;
        registers[REG_RIP] += length;
    } else {
        card->journal->other_stores++; /* The test fails on this, rather than crash. */
        mprotect(card->start, card->bytes, PROT_READ | PROT_WRITE);
    }
}

static void on_step(int number, siginfo_t *info, void *context) {
    ((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL] &= ~SINGLE_STEP;
    mprotect(stepping->start, stepping->bytes, PROT_NONE);
}

void plug(char *start, size_t bytes, uint32_t *words, struct journal *journal, int audit) {
    struct sigaction found, action = {.sa_sigaction = on_access, .sa_flags = SA_SIGINFO};
    sigaction(SIGSEGV, &action, &found);
    if (found.sa_sigaction != on_access) former = found;
    action.sa_sigaction = on_step;
    if ((auditing = audit)) sigaction(SIGTRAP, &action, NULL);
    mappings[plugged % MAPPINGS] = (struct mapping){start, bytes, words, journal};
    plugged++;
    mprotect(start, bytes, audit ? PROT_NONE : PROT_READ);
}
