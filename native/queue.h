// Joins a runner to the event loop. The order, merging and retrying of requests are in src/linux/.
#pragma once

#include <uv.h>

#include "ring.h"
#include "threads.h"

namespace hibachi::queue {

/** Calls JavaScript whenever a descriptor is readable. It frees itself after `close`. */
class Watcher {
 public:
  Watcher(Napi::Function function, int fd)
      : callback(Napi::Persistent(function)), context(new Napi::AsyncContext(function.Env(), "hibachi:io")) {
    uv_loop_t* loop;
    napi_get_uv_event_loop(function.Env(), &loop);
    if (int error = uv_poll_init(loop, &poll, fd)) throw Napi::Error::New(function.Env(), uv_strerror(error));
    poll.data = this;
    uv_poll_start(&poll, UV_READABLE, [](uv_poll_t* poll, int, int) { static_cast<Watcher*>(poll->data)->call(); });
    keepAlive(false);
  }

  void keepAlive(bool wanted) { (wanted ? uv_ref : uv_unref)(handle()); }

  void close() {
    callback.Reset();
    // A callback that is running still needs its context, and drops it on the way out.
    context.reset();
    uv_close(handle(), [](uv_handle_t* handle) { delete static_cast<Watcher*>(handle->data); });
  }

 private:
  uv_poll_t poll;
  Napi::FunctionReference callback;
  std::shared_ptr<Napi::AsyncContext> context;

  uv_handle_t* handle() { return reinterpret_cast<uv_handle_t*>(&poll); }

  void call() {
    Napi::Env env = callback.Env();
    Napi::HandleScope scope(env);
    auto running = context;
    napi_value error;
    if (napi_make_callback(env, *running, env.Global(), callback.Value(), 0, nullptr, nullptr) == napi_ok) return;
    if (env.IsExceptionPending() && napi_get_and_clear_last_exception(env, &error) == napi_ok) {
      napi_fatal_exception(env, error);
    }
  }
};

class Queue {
 public:
  Queue(std::unique_ptr<Runner> opened, size_t depth, Napi::Function onSignal)
      : env(onSignal.Env()), depth(depth), runner(std::move(opened)) {
    watcher = new Watcher(onSignal, runner->signalFd());
    napi_add_env_cleanup_hook(env, atExit, this);
  }

  ~Queue() { close(); }

  /** (tag, operation, offsetBytes, lengthBytes, parts?) */
  Napi::Value add(const Napi::CallbackInfo& info) {
    if (!runner || unfinished == depth) throw Napi::Error::New(env, "the queue is closed or full");
    auto job = std::make_unique<Job>();
    job->tag = countOf(info[0]), job->operation = Operation(intOf(info[1])), job->offset = countOf(info[2]);
    if (job->operation == Operation::Read || job->operation == Operation::Write) {
      addParts(*job, info[4]);
    } else {
      job->length = countOf(info[3]);
    }
    added.push_back(std::move(job));
    unfinished++;
    return {};
  }

  /** (): true if the caller must reap without waiting for a signal. */
  Napi::Value start(const Napi::CallbackInfo&) {
    if (runner) runner->start(added);
    return Napi::Boolean::New(env, runner && runner->hasRefused());
  }

  /** (results): stores a tag and a result for each finished job, and gives their number. */
  Napi::Value reap(const Napi::CallbackInfo& info) {
    auto results = info[0].As<Napi::Float64Array>();
    if (results.TypedArrayType() != napi_float64_array || results.ElementLength() < 2 * depth) {
      throw Napi::RangeError::New(env, "expected two doubles for each place in the queue");
    }
    if (runner) runner->collect(finished);
    size_t count = finished.size();
    for (size_t at = 0; at < count; at++) {
      results[2 * at] = finished[at]->tag;
      results[2 * at + 1] = finished[at]->result;
    }
    unfinished -= count;
    finished.clear();
    return number(info, count);
  }

  Napi::Value keepAlive(const Napi::CallbackInfo& info) {
    if (runner) watcher->keepAlive(info[0].ToBoolean());
    return {};
  }

  Napi::Value wakeAfter(const Napi::CallbackInfo& info) {
    if (runner) runner->wakeAfter(countOf(info[0]));
    return {};
  }

  Napi::Value closeIdle(const Napi::CallbackInfo&) {
    if (unfinished > 0) throw Napi::Error::New(env, "the queue still uses its buffers");
    close();
    return {};
  }

 private:
  const napi_env env;
  const size_t depth;
  std::unique_ptr<Runner> runner;
  Watcher* watcher;
  Jobs added, finished;
  size_t unfinished = 0;

  static void atExit(void* queue) { static_cast<Queue*>(queue)->close(); }

  void close() {
    if (!runner) return;
    napi_remove_env_cleanup_hook(env, atExit, this);
    watcher->close();
    runner.reset();
  }

  static void addParts(Job& job, Napi::Value value) {
    if (!value.IsArray()) return addPart(job, value);
    auto parts = value.As<Napi::Array>();
    for (uint32_t at = 0, count = parts.Length(); at < count; at++) addPart(job, parts.Get(at));
  }

  static void addPart(Job& job, Napi::Value value) {
    Bytes bytes = bytesOf(value);
    job.parts.push_back({bytes.data, bytes.length});
    job.length += bytes.length;
  }
};

template <Napi::Value (Queue::*method)(const Napi::CallbackInfo&)>
Napi::Function bind(Napi::Env env, std::shared_ptr<Queue> queue) {
  return Napi::Function::New(env, [queue](const Napi::CallbackInfo& info) { return ((*queue).*method)(info); });
}

/** Both openers take (fd, depth, alignmentBytes, onSignal). */
inline Napi::Value wrap(const Napi::CallbackInfo& info, std::unique_ptr<Runner> runner) {
  Napi::Env env = info.Env();
  auto queue = std::make_shared<Queue>(std::move(runner), countOf(info[1]), info[3].As<Napi::Function>());
  auto result = Napi::Object::New(env);
  result["add"] = bind<&Queue::add>(env, queue);
  result["start"] = bind<&Queue::start>(env, queue);
  result["reap"] = bind<&Queue::reap>(env, queue);
  result["keepAlive"] = bind<&Queue::keepAlive>(env, queue);
  result["wakeAfter"] = bind<&Queue::wakeAfter>(env, queue);
  result["close"] = bind<&Queue::closeIdle>(env, queue);
  return result;
}

inline size_t alignmentOf(Napi::Value value) { return std::max<uint64_t>(1, countOf(value)); }

inline Napi::Value openThreads(const Napi::CallbackInfo& info) {
  auto runner = std::make_unique<ThreadRunner>(intOf(info[0]), countOf(info[1]), alignmentOf(info[2]));
  if (int error = runner->open()) return number(info, error);
  return wrap(info, std::move(runner));
}

inline Napi::Value openRing(const Napi::CallbackInfo& info) {
#ifdef HIBACHI_HAS_RING
  auto runner = std::make_unique<RingRunner>(intOf(info[0]), alignmentOf(info[2]), RingMode(intOf(info[4])));
  if (int error = runner->open(countOf(info[1]))) return number(info, error);
  return wrap(info, std::move(runner));
#else
  return number(info, -ENOSYS);
#endif
}

inline void exportTo(Napi::Env env, Napi::Object exports) {
  exports["openThreads"] = Napi::Function::New<openThreads>(env);
  exports["openRing"] = Napi::Function::New<openRing>(env);
}

}  // namespace hibachi::queue
