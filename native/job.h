// One system call on a file or device, and the interface of the two ways to run it off the event loop.
#pragma once

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cstdlib>
#include <cstring>
#include <memory>
#include <vector>

#include "call.h"
#include "memory.h"

namespace hibachi {

/** As `Operation` in src/linux/native.ts. */
enum class Operation { Read, Write, Sync, Allocate, Punch, Zero, Discard, DropCache, SeekData, SeekHole, Size };

struct Job {
  uint32_t tag = 0;
  Operation operation = Operation::Sync;
  uint64_t offset = 0, length = 0;
  /** JavaScript keeps this memory alive until it has reaped the job. */
  std::vector<iovec> parts;
  int64_t result = 0;

  Job() = default;
  Job(const Job&) = delete;
  ~Job() { free(bounce.iov_base); }

  /** Direct I/O refuses unaligned memory, so that goes through one aligned copy. False if there is no room for it. */
  bool prepare(size_t alignment) {
    uintptr_t bits = 0;
    for (const iovec& part : parts) bits |= reinterpret_cast<uintptr_t>(part.iov_base) | part.iov_len;
    if (bits % alignment == 0) return true;
    if (posix_memalign(&bounce.iov_base, memory::PAGE_BYTES, length) != 0) return false;
    bounce.iov_len = length;
    if (operation == Operation::Write) copyBounce(length);
    return true;
  }

  const iovec* vectors() const { return bounce.iov_base ? &bounce : parts.data(); }
  int vectorCount() const { return bounce.iov_base ? 1 : parts.size(); }

  void finish(int64_t outcome) {
    result = outcome;
    if (bounce.iov_base && operation == Operation::Read && outcome > 0) copyBounce(outcome);
  }

  int64_t callBlocking(int fd) const {
    switch (operation) {
      case Operation::Read: return orErrno(preadv(fd, vectors(), vectorCount(), offset));
      case Operation::Write: return orErrno(pwritev(fd, vectors(), vectorCount(), offset));
      case Operation::Sync: return orErrno(fdatasync(fd));
      case Operation::Allocate: return orErrno(fallocate(fd, 0, offset, length));
      // On a block device both of these write zeroes, as BLKZEROOUT does. Neither is a discard.
      case Operation::Punch: return orErrno(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length));
      case Operation::Zero: return orErrno(fallocate(fd, FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE, offset, length));
      case Operation::Discard: {
        uint64_t range[2] = {offset, length};
        return orErrno(ioctl(fd, BLKDISCARD, range));
      }
      case Operation::DropCache: return -posix_fadvise(fd, offset, length, POSIX_FADV_DONTNEED);
      case Operation::SeekData: return orErrno(lseek(fd, offset, SEEK_DATA));
      case Operation::SeekHole: return orErrno(lseek(fd, offset, SEEK_HOLE));
      case Operation::Size: return orErrno(lseek(fd, 0, SEEK_END));
    }
    return -EINVAL;
  }

 private:
  iovec bounce = {nullptr, 0};

  void copyBounce(size_t left) {
    auto* at = static_cast<uint8_t*>(bounce.iov_base);
    for (const iovec& part : parts) {
      size_t count = std::min(left, part.iov_len);
      if (count == 0) continue;
      if (operation == Operation::Write) memcpy(at, part.iov_base, count);
      else memcpy(part.iov_base, at, count);
      at += count, left -= count;
    }
  }
};

using Jobs = std::vector<std::unique_ptr<Job>>;

/** All calls come from the JavaScript thread, and none blocks. */
class Runner {
 public:
  virtual ~Runner() = default;
  /** Readable when `collect` may have something. */
  virtual int signalFd() const = 0;
  /** Takes all of `jobs`. */
  virtual void start(Jobs& jobs) = 0;
  /** Fills `finished`, which is empty. */
  virtual void collect(Jobs& finished) = 0;
  /** Some job ended in `start`, and `signalFd` will not tell. */
  virtual bool hasRefused() const { return false; }
  /** For a runner that is polled: makes `signalFd` readable after this time. */
  virtual void wakeAfter(uint64_t) {}
};

}  // namespace hibachi
