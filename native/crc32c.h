// CRC32C (Castagnoli), by the processor's instruction where it has one. Helpers work on the register, uninverted.
#pragma once

#include <cstring>

#include "call.h"
#include "memory.h"

#if defined(__x86_64__)
#define HIBACHI_CRC_TARGET __attribute__((target("sse4.2")))
#elif defined(__aarch64__) && defined(__AARCH64EL__)
#include <asm/hwcap.h>
#include <sys/auxv.h>
#define HIBACHI_CRC_TARGET
#endif

namespace hibachi::crc {

constexpr uint32_t POLYNOMIAL = 0x82f63b78;
/** Three lanes cover all but 16 bytes of a page. */
constexpr size_t LANE_BYTES = 1360;

struct Tables {
  /** `slice[n][b]`: the register after byte b and n zero bytes. */
  uint32_t slice[8][256];
  /** `skip[n][b]`: what byte n of the register, holding b, becomes after a lane of zeroes. */
  uint32_t skip[4][256] = {};

  Tables() {
    for (uint32_t byte = 0; byte < 256; byte++) {
      uint32_t state = byte;
      for (int bit = 0; bit < 8; bit++) state = (state >> 1) ^ (state & 1 ? POLYNOMIAL : 0);
      slice[0][byte] = state;
    }
    for (int n = 1; n < 8; n++) {
      for (int byte = 0; byte < 256; byte++) slice[n][byte] = step(slice[n - 1][byte], 0);
    }
    // A CRC is linear, so the image of each bit gives the whole table.
    for (int bit = 0; bit < 32; bit++) {
      uint32_t state = 1u << bit;
      for (size_t done = 0; done < LANE_BYTES; done++) state = step(state, 0);
      for (int byte = 0; byte < 256; byte++) skip[bit / 8][byte] ^= (byte >> (bit % 8)) & 1 ? state : 0;
    }
  }

  uint32_t step(uint32_t state, uint8_t byte) const { return (state >> 8) ^ slice[0][(state ^ byte) & 0xff]; }

  uint32_t skipLane(uint32_t state) const {
    return skip[0][state & 0xff] ^ skip[1][(state >> 8) & 0xff] ^ skip[2][(state >> 16) & 0xff] ^ skip[3][state >> 24];
  }
};

inline const Tables tables;

inline uint32_t portable(uint32_t state, const uint8_t* data, size_t length) {
  const auto& slice = tables.slice;
  for (; length >= 8; data += 8, length -= 8) {
    state = slice[7][data[0] ^ (state & 0xff)] ^ slice[6][data[1] ^ ((state >> 8) & 0xff)] ^
            slice[5][data[2] ^ ((state >> 16) & 0xff)] ^ slice[4][data[3] ^ (state >> 24)] ^ slice[3][data[4]] ^
            slice[2][data[5]] ^ slice[1][data[6]] ^ slice[0][data[7]];
  }
  while (length-- > 0) state = tables.step(state, *data++);
  return state;
}

using Method = uint32_t (*)(uint32_t, const uint8_t*, size_t);

#ifdef HIBACHI_CRC_TARGET
HIBACHI_CRC_TARGET inline uint64_t stepWord(uint64_t state, const uint8_t* data) {
  uint64_t word;
  memcpy(&word, data, sizeof word);
#if defined(__x86_64__)
  return __builtin_ia32_crc32di(state, word);
#else
  asm(".arch_extension crc\n\tcrc32cx %w0, %w0, %x1" : "+r"(state) : "r"(word));
  return state;
#endif
}

/** The instruction takes three cycles but can start on each, so three lanes run side by side. */
HIBACHI_CRC_TARGET inline uint32_t hardware(uint32_t start, const uint8_t* data, size_t length) {
  uint64_t state = start;
  for (; length >= 3 * LANE_BYTES; data += 3 * LANE_BYTES, length -= 3 * LANE_BYTES) {
    uint64_t second = 0, third = 0;
    for (size_t at = 0; at < LANE_BYTES; at += 8) {
      state = stepWord(state, data + at);
      second = stepWord(second, data + LANE_BYTES + at);
      third = stepWord(third, data + 2 * LANE_BYTES + at);
    }
    state = tables.skipLane(tables.skipLane(state) ^ second) ^ third;
  }
  for (; length >= 8; data += 8, length -= 8) state = stepWord(state, data);
  return portable(state, data, length);
}
#endif

inline Method fastest() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("sse4.2")) return hardware;
#elif defined(HIBACHI_CRC_TARGET)
  if (getauxval(AT_HWCAP) & HWCAP_CRC32) return hardware;
#endif
  return portable;
}

/** (data, previous). The result is signed: V8 then needs no heap number for it. */
inline napi_value call(napi_env env, napi_callback_info info) {
  size_t count = 2;
  napi_value arguments[2], result = nullptr;
  void* method;
  Bytes bytes;
  uint32_t previous;
  napi_get_cb_info(env, info, &count, arguments, nullptr, &method);
  if (readBytes(env, arguments[0], bytes) && napi_get_value_uint32(env, arguments[1], &previous) == napi_ok) {
    napi_create_int32(env, ~reinterpret_cast<Method>(method)(~previous, bytes.data, bytes.length), &result);
  } else {
    napi_throw_type_error(env, nullptr, "crc32c takes a Uint8Array and a number");
  }
  return result;
}

/** (pages, checksums): whether each page had its checksum. With `Store`, it has afterwards. */
template <bool Store>
Napi::Value eachPage(const Napi::CallbackInfo& info) {
  static const Method method = fastest();
  Bytes pages = bytesOf(info[0]);
  auto checksums = info[1].As<Napi::Uint32Array>();
  size_t count = checksums.ElementLength();
  if (checksums.TypedArrayType() != napi_uint32_array || count * memory::PAGE_BYTES != pages.length) {
    throw Napi::TypeError::New(info.Env(), "expected a Uint32Array with one checksum for each page");
  }
  bool match = true;
  for (size_t page = 0; page < count; page++) {
    uint32_t checksum = ~method(~0u, pages.data + page * memory::PAGE_BYTES, memory::PAGE_BYTES);
    match &= checksum == checksums[page];
    if (Store) checksums[page] = checksum;
  }
  return Napi::Boolean::New(info.Env(), match);
}

inline void exportTo(Napi::Env env, Napi::Object exports) {
  exports["crc32c"] = hotFunction(env, "crc32c", call, reinterpret_cast<void*>(fastest()));
  exports["crc32cPortable"] = hotFunction(env, "crc32cPortable", call, reinterpret_cast<void*>(portable));
  exports["crc32cMatchPages"] = Napi::Function::New<eachPage<false>>(env);
  exports["crc32cOfPages"] = Napi::Function::New<eachPage<true>>(env);
  exports["crc32cInHardware"] = fastest() != portable;
}

}  // namespace hibachi::crc
