/* A libibverbs with one device, fake0, of two RoCE-like ports. It pins nothing and moves nothing. */

#include <infiniband/verbs.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#undef ibv_query_port

static struct ibv_device device = {.name = "fake0"};
static struct ibv_device *list[] = {&device, NULL};
static atomic_int contexts, regions, registrations, last_events_fd;
unsigned fake_last_access, fake_last_pkey_index, fake_last_vector;

static int poll_cq(struct ibv_cq *queue, int room, struct ibv_wc *found) { return 0; }

static int post_recv(struct ibv_qp *pair, struct ibv_recv_wr *first, struct ibv_recv_wr **refused) {
  return 0;
}

void fake_plug(int transport, const char *sysfs_path) {
  device.transport_type = transport;
  snprintf(device.dev_path, sizeof device.dev_path, "%s", sysfs_path);
}

void fake_count(int counts[3]) {
  counts[0] = contexts;
  counts[1] = regions;
  counts[2] = registrations;
}

void fake_raise(int kind, int port) {
  struct ibv_async_event event = {.event_type = kind, .element.port_num = port};
  if (write(last_events_fd, &event, sizeof event) != sizeof event) abort();
}

struct ibv_device **ibv_get_device_list(int *len) {
  *len = access(device.dev_path, F_OK) == 0;
  return list + 1 - *len;
}

void ibv_free_device_list(struct ibv_device **list) {}

const char *ibv_get_device_name(struct ibv_device *device) { return device->name; }

int ibv_fork_init(void) { return 0; }

struct ibv_context *ibv_open_device(struct ibv_device *device) {
  struct ibv_context *context = calloc(1, sizeof *context);
  int ends[2];
  if (pipe(ends) != 0) abort();
  context->device = device;
  context->ops = (struct ibv_context_ops){.poll_cq = poll_cq, .post_recv = post_recv};
  context->num_comp_vectors = 4;
  context->async_fd = ends[0];
  context->cmd_fd = last_events_fd = ends[1];
  contexts++;
  return context;
}

int ibv_close_device(struct ibv_context *context) {
  close(context->async_fd);
  close(context->cmd_fd);
  free(context);
  contexts--;
  return 0;
}

int ibv_query_device(struct ibv_context *context, struct ibv_device_attr *found) {
  found->phys_port_cnt = 2;
  return 0;
}

int ibv_query_port(struct ibv_context *context, uint8_t port, struct _compat_ibv_port_attr *out) {
  struct ibv_port_attr *found = (struct ibv_port_attr *)out;
  found->state = IBV_PORT_ACTIVE;
  found->link_layer = IBV_LINK_LAYER_ETHERNET;
  found->gid_tbl_len = 1;
  return 0;
}

/* Port N has the address 192.0.2.N. */
int _ibv_query_gid_ex(struct ibv_context *context, uint32_t port, uint32_t index,
                      struct ibv_gid_entry *found, uint32_t flags, size_t size) {
  memcpy(found->gid.raw + 10, (uint8_t[]){255, 255, 192, 0, 2, port}, 6);
  found->gid_type = IBV_GID_TYPE_ROCE_V2;
  return 0;
}

int ibv_get_async_event(struct ibv_context *context, struct ibv_async_event *event) {
  return read(context->async_fd, event, sizeof *event) == sizeof *event ? 0 : -1;
}

void ibv_ack_async_event(struct ibv_async_event *event) {}

struct ibv_pd *ibv_alloc_pd(struct ibv_context *context) { return calloc(1, sizeof(struct ibv_pd)); }

int ibv_dealloc_pd(struct ibv_pd *domain) {
  free(domain);
  return 0;
}

struct ibv_mr *ibv_reg_mr_iova2(struct ibv_pd *domain, void *start, size_t len, uint64_t remote_start,
                                unsigned int access) {
  regions++;
  registrations++;
  fake_last_access = access;
  return calloc(1, sizeof(struct ibv_mr));
}

int ibv_dereg_mr(struct ibv_mr *region) {
  free(region);
  regions--;
  return 0;
}

int ibv_query_pkey(struct ibv_context *context, uint8_t port, int index, __be16 *key) {
  static const uint16_t table[] = {0x7fff, 0x8001, 0x8012};
  if (index >= 3) return -1;
  *key = htobe16(table[index]);
  return 0;
}

/* There is one of each kind of queue, for all who ask. */
struct ibv_comp_channel *ibv_create_comp_channel(struct ibv_context *context) {
  static struct ibv_comp_channel channel;
  channel.fd = eventfd(0, 0);
  return &channel;
}

struct ibv_cq *ibv_create_cq(struct ibv_context *context, int depth, void *tag,
                             struct ibv_comp_channel *channel, int vector) {
  static struct ibv_cq queue;
  queue.context = context;
  fake_last_vector = vector;
  return &queue;
}

struct ibv_qp *ibv_create_qp(struct ibv_pd *domain, struct ibv_qp_init_attr *attributes) {
  static struct ibv_qp pair;
  pair.context = attributes->send_cq->context;
  return &pair;
}

int ibv_modify_qp(struct ibv_qp *pair, struct ibv_qp_attr *attributes, int mask) {
  if (mask & IBV_QP_PKEY_INDEX) fake_last_pkey_index = attributes->pkey_index;
  return 0;
}
