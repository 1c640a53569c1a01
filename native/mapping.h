// A cache file or devdax device, mapped whole. JavaScript copies in and out and never sees the memory, so the size of
// a Buffer is no bound, and a page that cannot be had (SIGBUS) becomes an error.
#pragma once

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <csetjmp>
#include <csignal>
#include <cstring>
#include <memory>
#include <vector>

#include "call.h"
#include "memory.h"

namespace hibachi::mapping {

using memory::PAGE_BYTES;
constexpr size_t CACHE_LINE_BYTES = 64;
constexpr size_t READ_AHEAD_BYTES = 128 << 10;
/** Up to here a write is stored word by word: memcpy does not promise to keep 8 bytes together. */
constexpr size_t WORDWISE_BYTES = 512;

/** As `MapMode` in src/linux/native.ts. */
enum class Mode { PageCache, Memory, Persistent };

struct Libpmem {
  void* (*copy)(void*, const void*, size_t) = nullptr;
  void (*flush)(const void*, size_t) = nullptr;
  void (*drain)() = nullptr;

  Libpmem() {
    void* library = dlopen("libpmem.so.1", RTLD_NOW);
    if (!library) return;
    copy = reinterpret_cast<decltype(copy)>(dlsym(library, "pmem_memcpy_nodrain"));
    flush = reinterpret_cast<decltype(flush)>(dlsym(library, "pmem_flush"));
    drain = reinterpret_cast<decltype(drain)>(dlsym(library, "pmem_drain"));
  }
};

inline const Libpmem& libpmem() {
  static const Libpmem loaded;
  return loaded;
}

struct Guard {
  sigjmp_buf escape;
  const uint8_t* start;
  const uint8_t* end;
};

inline thread_local Guard* activeGuard = nullptr;
inline struct sigaction earlierAction;

inline void onBusError(int signal, siginfo_t* info, void*) {
  Guard* guard = activeGuard;
  auto* address = static_cast<const uint8_t*>(info->si_addr);
  if (guard && info->si_code > 0 && address >= guard->start && address < guard->end) siglongjmp(guard->escape, 1);
  sigaction(signal, &earlierAction, nullptr);
  raise(signal);
}

inline int catchBusErrors() {
  struct sigaction action = {};
  action.sa_sigaction = onBusError;
  // The signal is not blocked in its handler, so no call has to save the mask, which takes a system call.
  action.sa_flags = SA_SIGINFO | SA_NODEFER;
  return sigaction(SIGBUS, &action, &earlierAction);
}

class Mapping {
 public:
  ~Mapping() { close(); }

  int open(int file, size_t sizeBytes, Mode wanted) {
    [[maybe_unused]] static const int installed = catchBusErrors();
    int flags = wanted == Mode::Persistent ? MAP_SHARED_VALIDATE | MAP_SYNC : MAP_SHARED;
    writable = (fcntl(file, F_GETFL) & O_ACCMODE) == O_RDWR;
    void* address = mmap(nullptr, sizeBytes, PROT_READ | (writable ? PROT_WRITE : 0), flags, file, 0);
    if (address == MAP_FAILED) return -errno;
    base = static_cast<uint8_t*>(address), size = sizeBytes, fd = file, mode = wanted;
    madvise(base, size, MADV_DONTFORK);
    madvise(base, size, MADV_DONTDUMP);
    if (mode == Mode::PageCache) {
      // The kernel's own read-ahead makes large folios, and a commit writes the whole of a dirty one.
      madvise(base, size, MADV_RANDOM);
      loaded.resize(size / PAGE_BYTES + 1);
    }
    if (mode != Mode::Persistent || (libpmem().copy && libpmem().flush && libpmem().drain)) return 0;
    close();
    return -ELIBACC;
  }

  void close() {
    if (base) munmap(base, size);
    base = nullptr, size = 0, loaded = {};
  }

  int read(uint64_t offset, Bytes into) {
    if (int refusal = check(offset, into.length); refusal || into.length == 0) return refusal;
    if (mode == Mode::PageCache) load(offset, into.length);
    return guarded([&] {
      memcpy(into.data, base + offset, into.length);
      followRun(readEnd, offset, into.length);
    });
  }

  int write(uint64_t offset, Bytes data) {
    if (int refusal = check(offset, data.length); refusal || data.length == 0) return refusal;
    if (!writable) return -EPERM;
    if (mode == Mode::Persistent) return guarded([&] { libpmem().copy(base + offset, data.data, data.length); });
    if (mode == Mode::PageCache) {
      if (replacePage(offset, data)) return 0;
      load(offset, data.length);
    }
    if (data.length > WORDWISE_BYTES) {
      return guarded([&] {
        memcpy(base + offset, data.data, data.length);
        followRun(writeEnd, offset, data.length);
      });
    }
    return guarded([&] {
      for (size_t at = 0; at < data.length; at += 8) {
        uint64_t word;
        memcpy(&word, data.data + at, 8);
        *reinterpret_cast<volatile uint64_t*>(base + offset + at) = word;
      }
    });
  }

  /** Flushes a range from the processor's caches, and waits for that and for this thread's earlier writes. */
  int persist(uint64_t offset, uint64_t length) {
    if (int refusal = mode == Mode::Persistent ? check(offset, length) : -EINVAL) return refusal;
    return guarded([&] {
      if (length > 0) libpmem().flush(base + offset, length);
      libpmem().drain();
    });
  }

 private:
  uint8_t* base = nullptr;
  size_t size = 0;
  int fd = -1;
  bool writable = false;
  Mode mode = Mode::Memory;
  /** Pages that were brought into the page cache. Only speed depends on it. */
  std::vector<bool> loaded;
  uint64_t readEnd = 0, writeEnd = 0;

  int check(uint64_t offset, uint64_t length) const {
    if (!base) return -ESHUTDOWN;
    return offset + length > size || (offset | length) % 8 != 0 ? -EINVAL : 0;
  }

  /**
   * A slot is written once between commits, so a store to it would always fault, and wait for the disk if the page is
   * not in memory. The commit would then interrupt every core to protect the page again.
   */
  bool replacePage(uint64_t offset, Bytes data) {
    if (data.length != PAGE_BYTES || offset % PAGE_BYTES != 0) return false;
    loaded[offset / PAGE_BYTES] = true;
    return pwrite(fd, data.data, PAGE_BYTES, offset) == static_cast<ssize_t>(PAGE_BYTES);
  }

  /** Prefetches the next page of a run, while the caller checksums. The processor's own prefetch stops at a page's end. */
  void followRun(uint64_t& runEnd, uint64_t offset, size_t length) const {
    bool continues = offset == runEnd;
    runEnd = offset + length;
    uint64_t end = continues ? std::min<uint64_t>(size, runEnd + PAGE_BYTES) : 0;
    for (uint64_t line = runEnd; line < end; line += CACHE_LINE_BYTES) {
      __builtin_prefetch(base + line);
      // Without an effect of its own, the compiler drops the loop.
      asm volatile("");
    }
  }

  /** Read-ahead that is asked for comes in single pages. */
  void load(uint64_t offset, size_t length) {
    for (uint64_t page = offset / PAGE_BYTES; page * PAGE_BYTES < offset + length; page++) {
      if (loaded[page]) continue;
      posix_fadvise(fd, page * PAGE_BYTES, READ_AHEAD_BYTES, POSIX_FADV_WILLNEED);
      size_t end = std::min<size_t>(loaded.size(), page + READ_AHEAD_BYTES / PAGE_BYTES);
      std::fill(loaded.begin() + page, loaded.begin() + end, true);
    }
  }

  template <typename Work>
  int guarded(Work work) {
    Guard guard;
    guard.start = base, guard.end = base + size;
    if (sigsetjmp(guard.escape, 0)) {
      activeGuard = nullptr;
      return -EIO;
    }
    activeGuard = &guard;
    std::atomic_signal_fence(std::memory_order_seq_cst);
    work();
    std::atomic_signal_fence(std::memory_order_seq_cst);
    activeGuard = nullptr;
    return 0;
  }
};

/** (offsetBytes, bytes): undefined, or a negated error number. */
template <int (Mapping::*copy)(uint64_t, Bytes)>
napi_value callCopy(napi_env env, napi_callback_info info) {
  size_t count = 2;
  napi_value arguments[2], result = nullptr;
  void* mapping;
  uint64_t offset;
  Bytes bytes;
  napi_get_cb_info(env, info, &count, arguments, nullptr, &mapping);
  bool valid = readCount(env, arguments[0], offset) && readBytes(env, arguments[1], bytes);
  if (int error = valid ? (static_cast<Mapping*>(mapping)->*copy)(offset, bytes) : -EINVAL) {
    napi_create_int32(env, error, &result);
  }
  return result;
}

/** (fd, sizeBytes, mode). Each function of the result keeps the mapping's record alive. */
inline Napi::Value map(const Napi::CallbackInfo& info) {
  Napi::Env env = info.Env();
  auto mapping = std::make_shared<Mapping>();
  if (int error = mapping->open(intOf(info[0]), countOf(info[1]), Mode(intOf(info[2])))) return number(info, error);
  auto hot = [&](const char* name, napi_callback callback) {
    auto function = hotFunction(env, name, callback, mapping.get()).As<Napi::Object>();
    function.AddFinalizer([](Napi::Env, auto* share) { delete share; }, new std::shared_ptr<Mapping>(mapping));
    return function;
  };
  auto result = Napi::Object::New(env);
  result["read"] = hot("read", callCopy<&Mapping::read>);
  result["write"] = hot("write", callCopy<&Mapping::write>);
  result["persist"] = Napi::Function::New(env, [mapping](const Napi::CallbackInfo& info) {
    return number(info, mapping->persist(countOf(info[0]), countOf(info[1])));
  });
  result["close"] = Napi::Function::New(env, [mapping](const Napi::CallbackInfo&) { mapping->close(); });
  return result;
}

inline void exportTo(Napi::Env env, Napi::Object exports) { exports["map"] = Napi::Function::New<map>(env); }

}  // namespace hibachi::mapping
