// Runs reads and writes through io_uring, by its system calls alone.
#pragma once

#include "job.h"

#if __has_include(<linux/io_uring.h>)
#include <linux/io_uring.h>
#endif

#ifdef IORING_FEAT_SINGLE_MMAP
#define HIBACHI_HAS_RING
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/timerfd.h>

namespace hibachi {

/** As `RingMode` in src/linux/native.ts. */
enum class RingMode { Interrupt, PollRing, PollDevice };

class RingRunner : public Runner {
 public:
  RingRunner(int fd, size_t alignment, RingMode mode) : fd(fd), alignment(alignment), mode(mode) {}

  /** The caller keeps at most `depth` jobs unfinished, so neither ring can overflow. */
  int open(unsigned depth) {
    // Completions then wait for this thread's next system call and do not interrupt it. Linux 5.19 added the flag.
    constexpr unsigned COOPERATIVE = 1u << 8;
    for (unsigned extra : {COOPERATIVE, 0u}) {
      layout = {};
      layout.flags = extra | (mode == RingMode::PollDevice ? IORING_SETUP_IOPOLL : 0);
      if ((ring = syscall(__NR_io_uring_setup, depth, &layout)) >= 0 || errno != EINVAL) break;
    }
    if (ring < 0) return -errno;
    if (!(layout.features & IORING_FEAT_SINGLE_MMAP)) return -ENOSYS;
    ringsBytes = std::max(layout.sq_off.array + layout.sq_entries * sizeof(unsigned),
                          layout.cq_off.cqes + layout.cq_entries * sizeof(io_uring_cqe));
    if ((rings = share(ringsBytes, IORING_OFF_SQ_RING)) == MAP_FAILED) return -errno;
    if ((entries = share(layout.sq_entries * sizeof(io_uring_sqe), IORING_OFF_SQES)) == MAP_FAILED) return -errno;
    for (unsigned index = 0; index < layout.sq_entries; index++) field<unsigned>(layout.sq_off.array)[index] = index;
    if (mode == RingMode::Interrupt) return 0;
    return (timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK)) < 0 ? -errno : 0;
  }

  ~RingRunner() override {
    if (entries != MAP_FAILED) munmap(entries, layout.sq_entries * sizeof(io_uring_sqe));
    if (rings != MAP_FAILED) munmap(rings, ringsBytes);
    if (ring >= 0) ::close(ring);
    if (timer >= 0) ::close(timer);
  }

  int signalFd() const override { return mode == RingMode::Interrupt ? ring : timer; }

  /** Setting the timer also takes back an expiry that nobody read; 0 only does that. */
  void wakeAfter(uint64_t delayNs) override {
    itimerspec time = {};
    time.it_value.tv_sec = delayNs / 1'000'000'000, time.it_value.tv_nsec = delayNs % 1'000'000'000;
    timerfd_settime(timer, 0, &time, nullptr);
  }

  void start(Jobs& jobs) override {
    unsigned* tail = field<unsigned>(layout.sq_off.tail);
    unsigned next = *tail;
    for (auto& job : jobs) {
      bool transfer = job->operation == Operation::Read || job->operation == Operation::Write;
      if (!transfer || !job->prepare(alignment)) {
        refuse(std::move(job), transfer ? -ENOMEM : -EINVAL);
        continue;
      }
      io_uring_sqe& entry = entryAt(next++);
      memset(&entry, 0, sizeof entry);
      entry.opcode = job->operation == Operation::Read ? IORING_OP_READV : IORING_OP_WRITEV;
      entry.fd = fd, entry.off = job->offset;
      entry.addr = reinterpret_cast<uintptr_t>(job->vectors()), entry.len = job->vectorCount();
      entry.user_data = reinterpret_cast<uintptr_t>(job.release());
    }
    jobs.clear();
    __atomic_store_n(tail, next, __ATOMIC_RELEASE);
    // The kernel stops at an entry that it rejects, and may take none when it is short of memory.
    for (unsigned head; (head = load(layout.sq_off.head)) != next;) {
      int64_t taken = enter(next - head, 0);
      if (taken > 0 || taken == -EINTR) continue;
      while (next != head) refuse(jobOf(entryAt(--next).user_data), taken < 0 ? taken : -EAGAIN);
      __atomic_store_n(tail, next, __ATOMIC_RELEASE);
    }
  }

  void collect(Jobs& finished) override {
    finished.swap(refused);
    unsigned head = load(layout.cq_off.head);
    // Polling a device's queue, and posting cooperative completions, both happen inside this call.
    if (mode != RingMode::Interrupt && head == load(layout.cq_off.tail)) enter(0, IORING_ENTER_GETEVENTS);
    for (unsigned tail = load(layout.cq_off.tail); head != tail; head++) {
      const io_uring_cqe& event = field<io_uring_cqe>(layout.cq_off.cqes)[head & (layout.cq_entries - 1)];
      finished.push_back(jobOf(event.user_data));
      finished.back()->finish(event.res);
    }
    __atomic_store_n(field<unsigned>(layout.cq_off.head), head, __ATOMIC_RELEASE);
  }

  bool hasRefused() const override { return !refused.empty(); }

 private:
  const int fd;
  const size_t alignment;
  const RingMode mode;
  int ring = -1, timer = -1;
  io_uring_params layout = {};
  void *rings = MAP_FAILED, *entries = MAP_FAILED;
  size_t ringsBytes = 0;
  Jobs refused;

  template <typename T>
  T* field(unsigned offset) const {
    return reinterpret_cast<T*>(static_cast<uint8_t*>(rings) + offset);
  }
  unsigned load(unsigned offset) const { return __atomic_load_n(field<unsigned>(offset), __ATOMIC_ACQUIRE); }
  io_uring_sqe& entryAt(unsigned index) { return static_cast<io_uring_sqe*>(entries)[index & (layout.sq_entries - 1)]; }
  static std::unique_ptr<Job> jobOf(uint64_t tag) { return std::unique_ptr<Job>(reinterpret_cast<Job*>(tag)); }

  void* share(size_t length, off_t part) const {
    return mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, ring, part);
  }

  int64_t enter(unsigned count, unsigned flags) const {
    return orErrno(syscall(__NR_io_uring_enter, ring, count, 0, flags, nullptr, 0));
  }

  void refuse(std::unique_ptr<Job> job, int64_t error) {
    job->finish(error);
    refused.push_back(std::move(job));
  }
};

}  // namespace hibachi
#endif
