#include "resources/net/socket.hpp"

#include "base/tasks/detached.hpp"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <system_error>

namespace troth::net {
namespace {

struct Addresses {
  int status = 0;
  std::shared_ptr<addrinfo> first;
};

Addresses look_up(const std::string& host, int port, int flags = 0) {
  addrinfo wanted{};
  wanted.ai_socktype = SOCK_STREAM;
  wanted.ai_flags = flags;
  addrinfo* first = nullptr;
  const int status = ::getaddrinfo(host.c_str(), std::to_string(port).c_str(), &wanted, &first);
  if (status != 0) return {status, nullptr};
  return {0, {first, ::freeaddrinfo}};
}

Task<Addresses> look_up_in_time(std::string host, int port, Deadline deadline, const Event* interrupt) {
  if (Addresses numeric = look_up(host, port, AI_NUMERICHOST); numeric.status == 0) co_return numeric;
  const auto search = [host, port] { return look_up(host, port); };
  std::optional<Addresses> found = co_await detail::detached(search, deadline, interrupt);
  if (!found) throw std::runtime_error{"its name was not found in time"};
  co_return std::move(*found);
}

std::vector<const addrinfo*> list_of(const Addresses& found) {
  if (found.status != 0) throw std::runtime_error{::gai_strerror(found.status)};
  std::vector<const addrinfo*> addresses;
  for (const addrinfo* each = found.first.get(); each != nullptr; each = each->ai_next)
    addresses.push_back(each);
  return addresses;
}

/// Gives the error's number, or 0.
Task<int> connect_to(int descriptor, const addrinfo& address, Deadline deadline, const Event* interrupt) {
  if (::connect(descriptor, address.ai_addr, address.ai_addrlen) == 0) co_return 0;
  if (errno != EINPROGRESS) co_return errno;
  const Woken woken = co_await wait(
      {.descriptor = descriptor, .or_writable = true, .interrupt = interrupt, .deadline = deadline});
  if (woken != Woken::ready) co_return woken == Woken::timed_out ? ETIMEDOUT : ECANCELED;
  int error = 0;
  socklen_t size = sizeof error;
  co_return ::getsockopt(descriptor, SOL_SOCKET, SO_ERROR, &error, &size) == 0 ? error : errno;
}

std::runtime_error error_of(int number) {
  return std::runtime_error{std::generic_category().message(number)};
}

void turn_on(int descriptor, int level, int option) {
  const int on = 1;
  ::setsockopt(descriptor, level, option, &on, sizeof on);
}

}  // namespace

Socket::Socket(int descriptor) : descriptor_(descriptor) {
  if (descriptor_ < 0) throw error_of(errno);
  uninherited_ = Uninherited{descriptor_};
  turn_on(descriptor_, IPPROTO_TCP, TCP_NODELAY);
}

Socket::Socket(Socket&& other) noexcept
    : descriptor_(std::exchange(other.descriptor_, -1)), uninherited_(std::move(other.uninherited_)) {}

Socket::~Socket() {
  if (descriptor_ >= 0) ::close(descriptor_);
}

Socket Socket::open(int family) {
  const ForkPause pause;
  return Socket{::socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)};
}

Task<Socket> Socket::connect(std::string host, int port, Deadline deadline, const Event* interrupt) {
  Task<Addresses> search = look_up_in_time(std::move(host), port, deadline, interrupt);
  const Addresses found = co_await std::move(search);
  const std::vector<const addrinfo*> addresses = list_of(found);
  for (std::ptrdiff_t left = std::ssize(addresses); const addrinfo* address : addresses) {
    // An address that is dark leaves time for the others.
    const Deadline now = Deadline::clock::now();
    const Deadline share = now + (deadline - now) / left--;
    try {
      Socket socket = open(address->ai_family);
      const int error = co_await connect_to(socket.descriptor_, *address, share, interrupt);
      if (error != 0) throw error_of(error);
      const linger at_once{1, 0};
      ::setsockopt(socket.descriptor_, SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
      co_return socket;
    } catch (const std::runtime_error&) {
      if (left == 0 || (interrupt != nullptr && interrupt->is_set())) throw;
    }
  }
  throw error_of(EADDRNOTAVAIL);
}

Socket Socket::listen(const std::string& host, int port) {
  const Addresses found = look_up(host, port);
  const addrinfo& address = *list_of(found).at(0);
  Socket socket = open(address.ai_family);
  turn_on(socket.descriptor_, SOL_SOCKET, SO_REUSEADDR);
  if (::bind(socket.descriptor_, address.ai_addr, address.ai_addrlen) != 0 ||
      ::listen(socket.descriptor_, SOMAXCONN) != 0)
    throw error_of(errno);
  return socket;
}

std::uint16_t Socket::own_port() const {
  // Both families have the port in the same place.
  sockaddr_in6 address{};
  socklen_t size = sizeof address;
  if (::getsockname(descriptor_, reinterpret_cast<sockaddr*>(&address), &size) != 0) throw error_of(errno);
  return ntohs(address.sin6_port);
}

std::optional<Socket> Socket::accept() const {
  const ForkPause pause;
  const int accepted = ::accept4(descriptor_, nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC);
  if (accepted < 0 && (errno == EAGAIN || errno == EINTR || errno == ECONNABORTED)) return std::nullopt;
  return Socket{accepted};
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

std::string address_of_this_host() {
  std::array<char, NI_MAXHOST> text{};
  ::gethostname(text.data(), text.size() - 1);
  const Addresses found = look_up(text.data(), 0);
  const addrinfo& address = *list_of(found).at(0);
  ::getnameinfo(address.ai_addr, address.ai_addrlen, text.data(), text.size(), nullptr, 0, NI_NUMERICHOST);
  return text.data();
}

}  // namespace troth::net
