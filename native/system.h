// Short system calls that Node does not offer.
#pragma once

#include <fcntl.h>
#include <linux/fs.h>
#include <pwd.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include <csignal>
#include <cstring>
#include <string>

#include "call.h"

namespace hibachi::system {

/** PR_SET_IO_FLUSHER, which older headers lack. */
constexpr int SET_IO_FLUSHER = 57;

/** (fd, exclusive). Does not wait. */
inline Napi::Value lockFile(const Napi::CallbackInfo& info) {
  return number(info, orErrno(flock(intOf(info[0]), (info[1].ToBoolean() ? LOCK_EX : LOCK_SH) | LOCK_NB)));
}

/** (fd, on) */
inline Napi::Value setDirect(const Napi::CallbackInfo& info) {
  int fd = intOf(info[0]), flags = fcntl(fd, F_GETFL);
  return number(info, orErrno(fcntl(fd, F_SETFL, info[1].ToBoolean() ? flags | O_DIRECT : flags & ~O_DIRECT)));
}

/** (fd) of a block device: its size and sector size, and whether it is read-only. */
inline Napi::Value describeDevice(const Napi::CallbackInfo& info) {
  int fd = intOf(info[0]), sectorBytes, readOnly;
  uint64_t sizeBytes;
  if (ioctl(fd, BLKGETSIZE64, &sizeBytes) || ioctl(fd, BLKSSZGET, &sectorBytes) || ioctl(fd, BLKROGET, &readOnly)) {
    return number(info, -errno);
  }
  auto result = Napi::Object::New(info.Env());
  result["sizeBytes"] = static_cast<double>(sizeBytes);
  result["sectorBytes"] = sectorBytes;
  result["readOnly"] = readOnly != 0;
  return result;
}

/** (path): only what the file system really reports. Node's `stat` may give the change time as the birth time. */
inline Napi::Value describeFile(const Napi::CallbackInfo& info) {
  struct statx facts;
  unsigned wanted = STATX_BTIME;
#ifdef STATX_DIOALIGN
  wanted |= STATX_DIOALIGN;
#endif
  auto result = Napi::Object::New(info.Env());
  if (statx(AT_FDCWD, info[0].As<Napi::String>().Utf8Value().c_str(), 0, wanted, &facts) != 0) return result;
  if (facts.stx_mask & STATX_BTIME) {
    int64_t birthNs = int64_t{facts.stx_btime.tv_sec} * 1'000'000'000 + facts.stx_btime.tv_nsec;
    result["birthNs"] = Napi::BigInt::New(info.Env(), birthNs);
  }
#ifdef STATX_DIOALIGN
  if (facts.stx_mask & STATX_DIOALIGN) {
    result["directAlignmentBytes"] = std::max(facts.stx_dio_offset_align, facts.stx_dio_mem_align);
  }
#endif
  return result;
}

/**
 * (threadIds). The flag belongs to a thread, and only new threads inherit it, so each one that exists already (the
 * garbage collector's too) is signalled to set its own.
 */
inline Napi::Value becomeIoFlusher(const Napi::CallbackInfo& info) {
  if (prctl(SET_IO_FLUSHER, 1, 0, 0, 0) != 0) return number(info, -errno);
  const int signal = SIGRTMAX - 2;
  struct sigaction action = {};
  action.sa_flags = SA_RESTART;
  action.sa_handler = [](int) {
    int saved = errno;
    prctl(SET_IO_FLUSHER, 1, 0, 0, 0);
    errno = saved;
  };
  if (sigaction(signal, &action, nullptr) != 0) return number(info, -errno);
  auto threads = info[0].As<Napi::Array>();
  for (uint32_t at = 0; at < threads.Length(); at++) syscall(SYS_tgkill, getpid(), intOf(threads.Get(at)), signal);
  return number(info, 0);
}

/** (address, message) to a Unix datagram socket. An abstract address starts with a zero byte. */
inline Napi::Value sendDatagram(const Napi::CallbackInfo& info) {
  Bytes name = bytesOf(info[0]), message = bytesOf(info[1]);
  sockaddr_un address = {};
  address.sun_family = AF_UNIX;
  if (name.length == 0 || name.length >= sizeof address.sun_path) return number(info, -ENAMETOOLONG);
  memcpy(address.sun_path, name.data, name.length);
  int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return number(info, -errno);
  // A full queue gets a moment to empty: a lost READY would make the service manager stop the server.
  timeval patience = {1, 0};
  setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
  int64_t result = orErrno(sendto(fd, message.data, message.length, MSG_NOSIGNAL, reinterpret_cast<sockaddr*>(&address),
                                  offsetof(sockaddr_un, sun_path) + name.length));
  close(fd);
  return number(info, result);
}

/** (name): the user's number, from every source that the host is set to use. */
inline Napi::Value findUser(const Napi::CallbackInfo& info) {
  passwd entry, *found;
  char text[16384];
  int error = getpwnam_r(info[0].As<Napi::String>().Utf8Value().c_str(), &entry, text, sizeof text, &found);
  return number(info, found ? int64_t{entry.pw_uid} : int64_t{error ? -error : -ENOENT});
}

inline void exportTo(Napi::Env env, Napi::Object exports) {
  exports["lockFile"] = Napi::Function::New<lockFile>(env);
  exports["setDirect"] = Napi::Function::New<setDirect>(env);
  exports["describeDevice"] = Napi::Function::New<describeDevice>(env);
  exports["describeFile"] = Napi::Function::New<describeFile>(env);
  exports["becomeIoFlusher"] = Napi::Function::New<becomeIoFlusher>(env);
  exports["findUser"] = Napi::Function::New<findUser>(env);
  exports["sendDatagram"] = Napi::Function::New<sendDatagram>(env);
}

}  // namespace hibachi::system
