// What Node does not offer for a connected socket.
#pragma once

#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstring>

#include "call.h"

namespace hibachi::sockets {

inline int setOption(int fd, int level, int name, int value) { return setsockopt(fd, level, name, &value, sizeof value); }

/** (fd, bytes). The kernel doubles the size, after cutting it to `net.core.wmem_max`. */
inline Napi::Value setSendBuffer(const Napi::CallbackInfo& info) {
  return number(info, orErrno(setOption(intOf(info[0]), SOL_SOCKET, SO_SNDBUF, intOf(info[1]))));
}

/** (fd, intervalSeconds, probes) */
inline Napi::Value setKeepAlive(const Napi::CallbackInfo& info) {
  int fd = intOf(info[0]), seconds = intOf(info[1]), probes = intOf(info[2]);
  bool failed = setOption(fd, IPPROTO_TCP, TCP_KEEPIDLE, seconds) || setOption(fd, IPPROTO_TCP, TCP_KEEPINTVL, seconds) ||
                setOption(fd, IPPROTO_TCP, TCP_KEEPCNT, probes) || setOption(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
  return number(info, failed ? -errno : 0);
}

/** (fd): what waits in the kernel in each direction, and whether the peer has stopped sending for good. */
inline Napi::Value describeSocket(const Napi::CallbackInfo& info) {
  int fd = intOf(info[0]), unreadBytes, unacknowledgedBytes;
  pollfd events = {fd, POLLRDHUP, 0};
  // The poll comes last, so that a reset which emptied the queues is seen with them.
  if (ioctl(fd, SIOCINQ, &unreadBytes) || ioctl(fd, SIOCOUTQ, &unacknowledgedBytes) ||
      TEMP_FAILURE_RETRY(poll(&events, 1, 0)) < 0) {
    return number(info, -errno);
  }
  auto result = Napi::Object::New(info.Env());
  result["unreadBytes"] = unreadBytes;
  result["unacknowledgedBytes"] = unacknowledgedBytes;
  result["peerEnded"] = events.revents != 0;
  return result;
}

inline void copyEndpoint(const sockaddr_storage& from, __be32* address, __be16& port) {
  if (from.ss_family == AF_INET) {
    auto& v4 = reinterpret_cast<const sockaddr_in&>(from);
    address[0] = v4.sin_addr.s_addr;
    port = v4.sin_port;
  } else {
    auto& v6 = reinterpret_cast<const sockaddr_in6&>(from);
    memcpy(address, &v6.sin6_addr, sizeof v6.sin6_addr);
    port = v6.sin6_port;
  }
}

/**
 * (fd) of a TCP connection within this machine: the user who made the socket at its other end. That is one look-up in
 * the kernel's hash table, which also takes IPv4 addresses that are mapped into IPv6.
 */
inline Napi::Value peerUser(const Napi::CallbackInfo& info) {
  int fd = intOf(info[0]);
  sockaddr_storage ours, theirs;
  socklen_t oursBytes = sizeof ours, theirsBytes = sizeof theirs;
  auto askPeer = [&] { return getpeername(fd, reinterpret_cast<sockaddr*>(&theirs), &theirsBytes); };
  if (getsockname(fd, reinterpret_cast<sockaddr*>(&ours), &oursBytes) || askPeer()) return number(info, -errno);
  if (ours.ss_family != AF_INET && ours.ss_family != AF_INET6) return number(info, -EAFNOSUPPORT);

  struct {
    nlmsghdr header;
    inet_diag_req_v2 body;
  } query = {};
  query.header = {sizeof query, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST, 0, 0};
  query.body.sdiag_family = ours.ss_family;
  query.body.sdiag_protocol = IPPROTO_TCP;
  inet_diag_sockid& id = query.body.id;
  copyEndpoint(theirs, id.idiag_src, id.idiag_sport);
  copyEndpoint(ours, id.idiag_dst, id.idiag_dport);
  id.idiag_cookie[0] = id.idiag_cookie[1] = INET_DIAG_NOCOOKIE;

  struct {
    nlmsghdr header;
    union {
      inet_diag_msg found;
      nlmsgerr failure;
    };
  } answer = {};
  int kernel = socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_SOCK_DIAG);
  if (kernel < 0) return number(info, -errno);
  // The kernel answers before `send` returns.
  int64_t result = orErrno(send(kernel, &query, sizeof query, 0));
  if (result >= 0) result = orErrno(recv(kernel, &answer, sizeof answer, 0));
  close(kernel);
  if (result < 0) return number(info, result);
  if (answer.header.nlmsg_type != SOCK_DIAG_BY_FAMILY) return number(info, std::min(answer.failure.error, -1));
  // A closed socket has no inode and may show user 0. With no socket at all, the kernel offers a listener on its port.
  if (answer.found.idiag_inode == 0 || answer.found.idiag_state == TCP_LISTEN) return number(info, -ENOTCONN);
  // If our end has been reset meanwhile, the socket that was found may be a later one with the same ports.
  return number(info, askPeer() ? int64_t{-errno} : int64_t{answer.found.idiag_uid});
}

inline void exportTo(Napi::Env env, Napi::Object exports) {
  exports["setSendBuffer"] = Napi::Function::New<setSendBuffer>(env);
  exports["setKeepAlive"] = Napi::Function::New<setKeepAlive>(env);
  exports["describeSocket"] = Napi::Function::New<describeSocket>(env);
  exports["peerUser"] = Napi::Function::New<peerUser>(env);
}

}  // namespace hibachi::sockets
