/* A libibverbs with one device, fake0, of two RoCE-like ports. It pins nothing and makes no queues. */

#include <infiniband/verbs.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#undef ibv_query_port

static struct ibv_device device = {.name = "fake0"};
static struct ibv_device *list[] = {&device, NULL};
static atomic_int contexts, regions, registrations, last_events_fd;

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
  return calloc(1, sizeof(struct ibv_mr));
}

int ibv_dereg_mr(struct ibv_mr *region) {
  free(region);
  regions--;
  return 0;
}
