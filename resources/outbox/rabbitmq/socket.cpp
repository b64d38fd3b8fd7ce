#include "resources/outbox/rabbitmq/socket.hpp"

#include "base/tasks/detached.hpp"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <system_error>

namespace troth::rabbitmq {
namespace {

struct Addresses {
  int status = 0;
  std::shared_ptr<addrinfo> first;
};

Addresses look_up(const std::string& host, int port) {
  addrinfo wanted{};
  wanted.ai_socktype = SOCK_STREAM;
  addrinfo* first = nullptr;
  const int status = ::getaddrinfo(host.c_str(), std::to_string(port).c_str(), &wanted, &first);
  if (status != 0) return {status, nullptr};
  return {0, {first, ::freeaddrinfo}};
}

/// Gives the error's number, or 0.
Task<int> connect_to(int descriptor, const addrinfo& address, Deadline deadline, const Event& interrupt) {
  if (::connect(descriptor, address.ai_addr, address.ai_addrlen) == 0) co_return 0;
  if (errno != EINPROGRESS) co_return errno;
  const Woken woken = co_await wait(
      {.descriptor = descriptor, .or_writable = true, .interrupt = &interrupt, .deadline = deadline});
  if (woken != Woken::ready) co_return woken == Woken::timed_out ? ETIMEDOUT : ECANCELED;
  int error = 0;
  socklen_t size = sizeof error;
  co_return ::getsockopt(descriptor, SOL_SOCKET, SO_ERROR, &error, &size) == 0 ? error : errno;
}

std::runtime_error error_of(int number) {
  return std::runtime_error{std::generic_category().message(number)};
}

}  // namespace

Socket::Socket(const std::string& host, int port, Deadline deadline, const Event& interrupt) {
  const std::optional<Addresses> found =
      block_on(detail::detached([host, port] { return look_up(host, port); }, deadline, &interrupt));
  if (!found) throw std::runtime_error{"its name was not found in time"};
  if (found->status != 0) throw std::runtime_error{::gai_strerror(found->status)};

  std::vector<const addrinfo*> addresses;
  for (const addrinfo* each = found->first.get(); each != nullptr; each = each->ai_next)
    addresses.push_back(each);
  int error = EADDRNOTAVAIL;
  for (std::ptrdiff_t left = std::ssize(addresses); const addrinfo* address : addresses) {
    // An address that is dark leaves time for the others.
    const Deadline now = Deadline::clock::now();
    const Deadline share = now + (deadline - now) / left--;
    error = open(address->ai_family);
    if (error == 0) error = block_on(connect_to(descriptor_, *address, share, interrupt));
    if (error == 0) break;
    if (descriptor_ >= 0) ::close(descriptor_);
  }
  if (error != 0) throw error_of(error);
  const int on = 1;
  ::setsockopt(descriptor_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
}

int Socket::open(int family) {
  const ForkPause pause;
  descriptor_ = ::socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (descriptor_ < 0) return errno;
  uninherited_ = Uninherited{descriptor_};
  return 0;
}

Socket::~Socket() {
  const linger at_once{1, 0};
  ::setsockopt(descriptor_, SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
  ::close(descriptor_);
}

std::size_t Socket::write(std::string_view bytes) const {
  return static_cast<std::size_t>(
      std::max<ssize_t>(::send(descriptor_, bytes.data(), bytes.size(), MSG_NOSIGNAL), 0));
}

bool Socket::read_into(std::string& bytes) const {
  std::array<char, 16384> some;
  const ssize_t count = ::recv(descriptor_, some.data(), some.size(), 0);
  if (count == 0) throw std::runtime_error{"it closed the connection"};
  if (count < 0 && errno != EAGAIN && errno != EINTR) throw error_of(errno);
  if (count > 0) bytes.append(some.data(), static_cast<std::size_t>(count));
  return count > 0;
}

}  // namespace troth::rabbitmq
