// The descriptors that it takes to hand a connection to the kernel's NBD client. The messages are built in TypeScript.
#pragma once

#include <fcntl.h>
#include <linux/netlink.h>
#include <sys/socket.h>
#include <unistd.h>

#include "call.h"

namespace hibachi::kernel_client {

/** (): a generic netlink socket that never blocks. */
inline Napi::Value openNetlink(const Napi::CallbackInfo& info) {
  int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_GENERIC);
  sockaddr_nl kernel = {AF_NETLINK, 0, 0, 0};
  // Connecting gives the socket an address, without which it hears no group.
  if (fd < 0 || connect(fd, reinterpret_cast<sockaddr*>(&kernel), sizeof kernel) == 0) return number(info, orErrno(fd));
  int failure = -errno;
  close(fd);
  return number(info, failure);
}

/** (fd, group) */
inline Napi::Value joinNetlinkGroup(const Napi::CallbackInfo& info) {
  int group = intOf(info[1]);
  return number(info, orErrno(setsockopt(intOf(info[0]), SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, &group, sizeof group)));
}

/** (): two Unix stream sockets that are connected to each other. */
inline Napi::Value socketPair(const Napi::CallbackInfo& info) {
  int fds[2];
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, fds) < 0) return number(info, -errno);
  auto pair = Napi::Array::New(info.Env(), 2);
  pair[0u] = fds[0];
  pair[1u] = fds[1];
  return pair;
}

/** (fd) */
inline Napi::Value duplicate(const Napi::CallbackInfo& info) {
  return number(info, orErrno(fcntl(intOf(info[0]), F_DUPFD_CLOEXEC, 0)));
}

/** (fd): ends the connection for everyone who holds the socket. */
inline Napi::Value shutDownSocket(const Napi::CallbackInfo& info) {
  return number(info, orErrno(shutdown(intOf(info[0]), SHUT_RDWR)));
}

inline void exportTo(Napi::Env env, Napi::Object exports) {
  exports["openNetlink"] = Napi::Function::New<openNetlink>(env);
  exports["joinNetlinkGroup"] = Napi::Function::New<joinNetlinkGroup>(env);
  exports["socketPair"] = Napi::Function::New<socketPair>(env);
  exports["duplicate"] = Napi::Function::New<duplicate>(env);
  exports["shutDownSocket"] = Napi::Function::New<shutDownSocket>(env);
}

}  // namespace hibachi::kernel_client
