// The addon checks bounds and makes system calls; src/linux/native.ts describes it. Its parts are headers of one
// translation unit, because parsing napi.h is most of the build.
#include "crc32c.h"
#include "kernel-client.h"
#include "mapping.h"
#include "memory.h"
#include "queue.h"
#include "socket.h"
#include "system.h"

static Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  hibachi::crc::exportTo(env, exports);
  hibachi::kernel_client::exportTo(env, exports);
  hibachi::memory::exportTo(env, exports);
  hibachi::mapping::exportTo(env, exports);
  hibachi::queue::exportTo(env, exports);
  hibachi::sockets::exportTo(env, exports);
  hibachi::system::exportTo(env, exports);
  return exports;
}

NODE_API_MODULE(hibachi, initialize)
