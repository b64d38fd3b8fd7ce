#include "resources/postgres/cancel.hpp"

#include <troth/task.hpp>

#include <poll.h>

#include <array>
#include <cerrno>
#include <memory>
#include <mutex>

namespace troth::postgres {

#ifdef LIBPQ_HAS_ASYNC_CANCEL

namespace {

constexpr Duration patience{5000};

bool becomes_ready(pollfd socket, Deadline deadline) {
  for (;;) {
    const Duration left = std::chrono::ceil<Duration>(deadline - Deadline::clock::now());
    if (left <= Duration::zero()) return false;
    const int ready = ::poll(&socket, 1, static_cast<int>(left.count()));
    if (ready >= 0 || errno != EINTR) return ready > 0;
  }
}

/// libpq's steps wait for no socket, but they read the certificates' files, and may ask a Kerberos server. So
/// this is no task for the caller's executor.
class Cancel {
 public:
  explicit Cancel(PGconn* connection)
      : handle_(PQcancelCreate(connection), PQcancelFinish),
        is_usable_(handle_ && PQcancelStatus(handle_.get()) != CONNECTION_BAD) {}

  bool send() {
    if (!is_usable_) return false;
    const Deadline deadline = after(patience);
    const std::lock_guard lock{mutex_};
    PostgresPollingStatusType step =
        PQcancelStart(handle_.get()) == 1 ? PGRES_POLLING_WRITING : PGRES_POLLING_FAILED;
    while (step == PGRES_POLLING_READING || step == PGRES_POLLING_WRITING) {
      const short events = step == PGRES_POLLING_READING ? POLLIN : POLLOUT;
      if (!becomes_ready({PQcancelSocket(handle_.get()), events, 0}, deadline)) break;
      step = PQcancelPoll(handle_.get());
    }
    PQcancelReset(handle_.get());
    return step == PGRES_POLLING_OK;
  }

 private:
  std::unique_ptr<PGcancelConn, void (*)(PGcancelConn*)> handle_;
  bool is_usable_;  // A reset would make one that has no address look ready.
  std::mutex mutex_;
};

}  // namespace

std::function<bool()> canceller_of(PGconn* connection) {
  return [cancel = std::make_shared<Cancel>(connection)] { return cancel->send(); };
}

#else

std::function<bool()> canceller_of(PGconn* connection) {
  return [key = std::shared_ptr<PGcancel>{PQgetCancel(connection), PQfreeCancel}] {
    std::array<char, 256> error{};
    return key && PQcancel(key.get(), error.data(), static_cast<int>(error.size())) == 1;
  };
}

#endif

}  // namespace troth::postgres
