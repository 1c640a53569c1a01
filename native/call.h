// Arguments and errors, for every function that JavaScript calls.
#pragma once

#include <napi.h>

#include <cerrno>
#include <cstdint>

namespace hibachi {

struct Bytes {
  uint8_t* data = nullptr;
  size_t length = 0;
};

inline bool readBytes(napi_env env, napi_value value, Bytes& bytes) {
  void** data = reinterpret_cast<void**>(&bytes.data);
  return napi_get_typedarray_info(env, value, nullptr, &bytes.length, data, nullptr, nullptr) == napi_ok;
}

/** A whole number from 0 to 2^53. */
inline bool readCount(napi_env env, napi_value value, uint64_t& count) {
  double number;
  if (napi_get_value_double(env, value, &number) != napi_ok || !(number >= 0 && number <= 0x1p53)) return false;
  count = static_cast<uint64_t>(number);
  return static_cast<double>(count) == number;
}

inline Bytes bytesOf(Napi::Value value) {
  Bytes bytes;
  if (!readBytes(value.Env(), value, bytes)) throw Napi::TypeError::New(value.Env(), "expected a Uint8Array");
  return bytes;
}

inline uint64_t countOf(Napi::Value value) {
  uint64_t count;
  if (!readCount(value.Env(), value, count)) throw Napi::RangeError::New(value.Env(), "expected a whole number");
  return count;
}

inline int intOf(Napi::Value value) { return value.As<Napi::Number>().Int32Value(); }

/** Failures reach JavaScript as negative error numbers, which it turns into messages. */
inline int64_t orErrno(int64_t result) { return result < 0 ? -errno : result; }

inline Napi::Value number(const Napi::CallbackInfo& info, int64_t value) {
  return Napi::Number::New(info.Env(), static_cast<double>(value));
}

/** For functions that are called once a page: they use the C interface and skip node-addon-api's frame. */
inline Napi::Value hotFunction(Napi::Env env, const char* name, napi_callback callback, void* data = nullptr) {
  napi_value function;
  if (napi_create_function(env, name, NAPI_AUTO_LENGTH, callback, data, &function) != napi_ok) {
    throw Napi::Error::New(env);
  }
  return {env, function};
}

}  // namespace hibachi
