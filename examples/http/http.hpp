#pragma once

// Just enough HTTP for the examples. A real service has a library of its own for this.

#include <chrono>
#include <functional>
#include <map>
#include <memory>
#include <string>

namespace http {

struct Request {
  std::string path{};
  std::map<std::string, std::string> headers{};
  std::string body{};

  /// Empty if it has none of that name.
  [[nodiscard]] std::string header(const std::string& name) const;
};

struct Response {
  unsigned status = 200;
  std::map<std::string, std::string> headers{};
  std::string body{};

  [[nodiscard]] std::string header(const std::string& name) const;
};

/// `url` is http://HOST:PORT. Each thread keeps its connections. Throws unless a response comes in time.
Response post(const std::string& url, const Request& request, std::chrono::steady_clock::time_point deadline);

/// Answers each connection on a thread of its own, until it is destroyed.
class Server {
 public:
  /// `address` is HOST:PORT. With port 0, it picks a free one.
  Server(const std::string& address, std::function<Response(const Request&)> answer);
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  ~Server();

  [[nodiscard]] unsigned short port() const;
  /// Prints "listening PORT", and never returns.
  [[noreturn]] void announce_and_wait() const;

 private:
  class Threads;
  std::unique_ptr<Threads> threads_;
};

}  // namespace http
