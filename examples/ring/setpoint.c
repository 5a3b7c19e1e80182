/* An instrument on the ring, from docs/ring-layout.md alone: it holds a setpoint for a while.
 *
 *     setpoint RING SECONDS UM_1 UM_2 ...
 */
#include <fcntl.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

enum { BEFORE, OWNER, LENGTH, CHECKSUM, AFTER, PAYLOAD };
enum { RUNNING = 1, LEFT = 2 };
enum { MAGIC = 0x4D525446, VERSION = 1, MAPPED_BYTES = 0x300000, MAX_TELESCOPES = 16 };
/* ftcore's own instruments take the first vacant slot, so this one takes the last. */
enum { PRESENCE = 0x2C0000, REPLY = PRESENCE + 0x400, REQUEST = PRESENCE + 0x800 };
enum { BEATS_PER_S = 20, PATIENCE_S = 300, SMALL_BLOCK_WORDS = 251 };

static volatile uint32_t *ring;
static uint32_t me;

static uint32_t crc32(uint32_t crc, const uint32_t *words, uint32_t count) {
    crc = ~crc;
    for (uint32_t index = 0; index < count; index++) {
        crc ^= words[index];
        for (int bit = 0; bit < 32; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320 : 0);
    }
    return ~crc;
}

static void write_block(uint32_t start, const uint32_t *payload, uint32_t length) {
    volatile uint32_t *block = ring + start / 4;
    uint32_t head[] = {block[AFTER] % 0xFFFFFFFF + 1, me, length};
    block[BEFORE] = head[BEFORE];
    atomic_thread_fence(memory_order_seq_cst);
    block[OWNER] = me;
    block[LENGTH] = length;
    for (uint32_t index = 0; index < length; index++) block[PAYLOAD + index] = payload[index];
    block[CHECKSUM] = crc32(crc32(0, head, 3), payload, length);
    atomic_thread_fence(memory_order_seq_cst);
    block[AFTER] = head[BEFORE];
}

/* Returns the payload's length, or 0 if the block is not whole. */
static uint32_t read_block(uint32_t start, uint32_t payload[SMALL_BLOCK_WORDS]) {
    volatile uint32_t *block = ring + start / 4;
    uint32_t after = block[AFTER];
    atomic_thread_fence(memory_order_seq_cst);
    uint32_t head[] = {after, block[OWNER], block[LENGTH]}, checksum = block[CHECKSUM];
    if (after == 0 || head[LENGTH] > SMALL_BLOCK_WORDS) return 0;
    for (uint32_t index = 0; index < head[LENGTH]; index++) payload[index] = block[PAYLOAD + index];
    atomic_thread_fence(memory_order_seq_cst);
    if (block[BEFORE] != after) return 0;
    return crc32(crc32(0, head, 3), payload, head[LENGTH]) == checksum ? head[LENGTH] : 0;
}

static void beat(uint32_t life) {
    uint32_t presence[2 + 48] = {life};
    strcpy((char *)&presence[2], "c-example");
    write_block(PRESENCE, presence, 2 + 48);
    usleep(1000000 / BEATS_PER_S);
}

static int slot_is_taken(void) {
    uint32_t presence[SMALL_BLOCK_WORDS], sequence = ring[PRESENCE / 4 + AFTER];
    /* A block that cannot be read may be a living instrument's. */
    if (read_block(PRESENCE, presence) ? presence[0] == RUNNING : sequence != 0) sleep(1);
    return ring[PRESENCE / 4 + AFTER] != sequence;
}

static int fail(const char *cause) {
    fprintf(stderr, "setpoint: %s\n", cause);
    return 1;
}

int main(int count, char **arguments) {
    if (count < 5 || count > 3 + MAX_TELESCOPES) return fail("give RING SECONDS UM_1 UM_2 ...");
    int file = open(arguments[1], O_RDWR);
    ring = mmap(NULL, MAPPED_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (ring == MAP_FAILED) return fail("cannot map the ring");
    if (ring[0] != MAGIC || ring[1] != VERSION) sleep(1); /* Running nodes send these again. */
    if (ring[0] != MAGIC || ring[1] != VERSION) return fail("that is not a ring of version 1");
    if (slot_is_taken()) return fail("another instrument has the last slot");
    me = ((uint32_t)time(NULL) << 16 ^ (uint32_t)getpid()) | 1;

    uint32_t telescopes = count - 3, ticket = 1;
    uint32_t request[9 + 3 * MAX_TELESCOPES] = {ticket, telescopes};
    for (uint32_t telescope = 0; telescope < telescopes; telescope++) {
        float setpoint_um = atof(arguments[3 + telescope]);
        memcpy(&request[9 + telescope], &setpoint_um, sizeof setpoint_um);
    }

    /* The request goes out with every beat: a write may be lost, or the loop's card be off. */
    uint32_t reply[SMALL_BLOCK_WORDS + 1] = {0};
    int answered = 0;
    for (int beats = 0; beats < PATIENCE_S * BEATS_PER_S && !answered; beats++) {
        write_block(REQUEST, request, 9 + 3 * telescopes);
        beat(RUNNING);
        answered = read_block(REPLY, reply) >= 5 && reply[0] == me;
    }
    int taken = answered && reply[2] == 0;
    if (taken) puts("the loop has taken the setpoint");
    for (int beats = 0; taken && beats < atof(arguments[2]) * BEATS_PER_S; beats++) {
        write_block(REQUEST, request, 9 + 3 * telescopes);
        beat(RUNNING);
    }
    for (int beats = 0; beats < 3; beats++) beat(LEFT);
    return taken ? 0 : fail(answered ? (const char *)&reply[5] : "no loop has answered");
}
