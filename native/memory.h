// Page-aligned memory that the garbage collector frees.
#pragma once

#include <sys/mman.h>
#include <unistd.h>

#include <cstdlib>
#include <cstring>

#include "call.h"

namespace hibachi::memory {

constexpr size_t PAGE_BYTES = 4096;
/** Below this a mapping of its own costs more than it saves. */
constexpr size_t MAPPED_FROM_BYTES = 64 << 10;
constexpr size_t HUGE_PAGES_FROM_BYTES = 64 << 20;

inline void* take(size_t length) {
  void* data;
  if (length < MAPPED_FROM_BYTES) return posix_memalign(&data, PAGE_BYTES, length) ? nullptr : memset(data, 0, length);
  data = mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (data == MAP_FAILED) return nullptr;
  if (length >= HUGE_PAGES_FROM_BYTES) madvise(data, length, MADV_HUGEPAGE);
  // Starting a child process then copies no page tables, and a page under direct I/O is never copied on write.
  madvise(data, length, MADV_DONTFORK);
  return data;
}

/** (lengthBytes): a Buffer, or undefined if there is no memory. */
inline Napi::Value allocate(const Napi::CallbackInfo& info) {
  size_t length = countOf(info[0]);
  auto* data = static_cast<uint8_t*>(take(length));
  if (!data) return info.Env().Undefined();
  return Napi::Buffer<uint8_t>::New(info.Env(), data, length, [length](Napi::Env, uint8_t* data) {
    if (length < MAPPED_FROM_BYTES) free(data);
    else munmap(data, length);
  });
}

/** (bytes): keeps each page in memory from its first use on. */
inline Napi::Value lock(const Napi::CallbackInfo& info) {
  Bytes bytes = bytesOf(info[0]);
  return number(info, orErrno(mlock2(bytes.data, bytes.length, MLOCK_ONFAULT)));
}

/** (bytes): gives the whole pages among them back to the system now. Their content is lost. */
inline Napi::Value release(const Napi::CallbackInfo& info) {
  Bytes bytes = bytesOf(info[0]);
  const uintptr_t mask = sysconf(_SC_PAGESIZE) - 1, first = reinterpret_cast<uintptr_t>(bytes.data);
  uintptr_t start = (first + mask) & ~mask, end = (first + bytes.length) & ~mask;
  return number(info, start < end ? orErrno(madvise(reinterpret_cast<void*>(start), end - start, MADV_DONTNEED)) : 0);
}

inline void exportTo(Napi::Env env, Napi::Object exports) {
  exports["allocateAligned"] = Napi::Function::New<allocate>(env);
  exports["releaseMemory"] = Napi::Function::New<release>(env);
  exports["lockMemory"] = Napi::Function::New<lock>(env);
}

}  // namespace hibachi::memory
