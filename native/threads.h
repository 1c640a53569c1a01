// Runs jobs on threads that belong to one device, so that a device that hangs holds up no other.
#pragma once

#include <pthread.h>
#include <sys/eventfd.h>

#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>

#include "job.h"

namespace hibachi {

class ThreadRunner : public Runner {
 public:
  ThreadRunner(int fd, size_t maxThreads, size_t alignment) : maxThreads(maxThreads) {
    shared->fd = fd, shared->alignment = alignment;
  }

  int open() { return std::min<int64_t>(0, orErrno(shared->event = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK))); }

  /** Threads are never joined: one that hangs must not stop the process from ending. */
  ~ThreadRunner() override {
    std::lock_guard lock(shared->mutex);
    shared->closed = true;
    shared->wanted.notify_all();
  }

  int signalFd() const override { return shared->event; }

  void start(Jobs& jobs) override {
    for (auto& job : jobs) {
      if (++unfinished > threads && threads < maxThreads && spawn()) threads++;
      if (threads == 0) {
        job->finish(-EAGAIN);
        shared->deliver(std::move(job));
        continue;
      }
      {
        std::lock_guard lock(shared->mutex);
        shared->waiting.push_back(std::move(job));
      }
      shared->wanted.notify_one();
    }
    jobs.clear();
  }

  void collect(Jobs& finished) override {
    eventfd_t count;
    eventfd_read(shared->event, &count);
    std::lock_guard lock(shared->mutex);
    unfinished -= shared->finished.size();
    finished.swap(shared->finished);
  }

 private:
  struct Shared {
    int fd, event = -1;
    size_t alignment;
    std::mutex mutex;
    std::condition_variable wanted;
    std::deque<std::unique_ptr<Job>> waiting;
    Jobs finished;
    bool closed = false;

    ~Shared() {
      if (event >= 0) ::close(event);
    }

    std::unique_ptr<Job> next() {
      std::unique_lock lock(mutex);
      wanted.wait(lock, [&] { return closed || !waiting.empty(); });
      if (closed) return nullptr;
      auto job = std::move(waiting.front());
      waiting.pop_front();
      return job;
    }

    void deliver(std::unique_ptr<Job> job) {
      std::unique_lock lock(mutex);
      finished.push_back(std::move(job));
      bool first = finished.size() == 1;
      lock.unlock();
      if (first) eventfd_write(event, 1);
    }

    void work() {
      pthread_setname_np(pthread_self(), "hibachi-io");
      while (auto job = next()) {
        int64_t result = job->prepare(alignment) ? -EINTR : -ENOMEM;
        while (result == -EINTR) result = job->callBlocking(fd);
        job->finish(result);
        deliver(std::move(job));
      }
    }
  };

  const std::shared_ptr<Shared> shared = std::make_shared<Shared>();
  const size_t maxThreads;
  size_t threads = 0, unfinished = 0;

  bool spawn() {
    try {
      std::thread([shared = shared] { shared->work(); }).detach();
      return true;
    } catch (const std::system_error&) {
      return false;
    }
  }
};

}  // namespace hibachi
