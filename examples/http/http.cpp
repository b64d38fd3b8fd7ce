#include "examples/http/http.hpp"

#include <boost/asio/connect.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>

#include <atomic>
#include <iostream>
#include <list>
#include <thread>

namespace http {
namespace {

namespace asio = boost::asio;
namespace beast = boost::beast::http;
using Tcp = asio::ip::tcp;
using Deadline = std::chrono::steady_clock::time_point;
using Headers = std::map<std::string, std::string>;

constexpr unsigned http_1_1 = 11;

std::string find_header(const Headers& headers, const std::string& name) {
  for (const auto& [key, value] : headers) {
    if (boost::beast::iequals(key, name)) return value;
  }
  return "";
}

Headers headers_of(const beast::fields& fields) {
  Headers headers;
  for (const auto& field : fields) headers.emplace(field.name_string(), field.value());
  return headers;
}

Tcp::resolver::results_type resolve(asio::io_context& loop, const std::string& address) {
  const std::size_t colon = address.rfind(':');
  if (colon == std::string::npos) throw std::invalid_argument{"an address must be HOST:PORT"};
  std::string host = address.substr(0, colon);
  std::erase_if(host, [](char each) { return each == '[' || each == ']'; });
  return Tcp::resolver{loop}.resolve(host, address.substr(colon + 1));
}

class Connection {
 public:
  Connection(const std::string& address, Deadline deadline) {
    const auto endpoints = resolve(loop_, address);
    await(deadline, [&](auto done) { asio::async_connect(socket_, endpoints, done); });
    socket_.set_option(Tcp::no_delay{true});
  }

  /// Whether the server has closed it meanwhile.
  [[nodiscard]] bool is_closed() {
    char byte = 0;
    return ::recv(socket_.native_handle(), &byte, 1, MSG_PEEK | MSG_DONTWAIT) >= 0 || errno != EAGAIN;
  }

  beast::response<beast::string_body> ask(const beast::request<beast::string_body>& request,
                                          Deadline deadline) {
    beast::write(socket_, request);
    beast::response<beast::string_body> response;
    await(deadline, [&](auto done) { beast::async_read(socket_, buffer_, response, done); });
    return response;
  }

 private:
  template <class Start>
  void await(Deadline deadline, Start start) {
    std::optional<boost::system::error_code> outcome;
    start([&](const boost::system::error_code& error, auto&& /*result*/) { outcome = error; });
    loop_.restart();
    loop_.run_until(deadline);
    if (outcome && !*outcome) return;
    const std::string why = outcome ? outcome->message() : "no response came in time";
    socket_.close();
    loop_.restart();
    loop_.run();
    throw std::runtime_error{why};
  }

  asio::io_context loop_{1};
  Tcp::socket socket_{loop_};
  boost::beast::flat_buffer buffer_;
};

}  // namespace

std::string Request::header(const std::string& name) const { return find_header(headers, name); }
std::string Response::header(const std::string& name) const { return find_header(headers, name); }

Response post(const std::string& url, const Request& request, Deadline deadline) try {
  constexpr std::string_view scheme = "http://";
  if (!url.starts_with(scheme)) throw std::invalid_argument{"it must start with http://"};
  const std::string address = url.substr(scheme.size(), url.find('/', scheme.size()) - scheme.size());
  beast::request<beast::string_body> message{beast::verb::post, request.path, http_1_1, request.body};
  message.set(beast::field::host, address);
  for (const auto& [name, value] : request.headers) message.set(name, value);
  message.prepare_payload();

  thread_local std::map<std::string, std::unique_ptr<Connection>> kept;
  std::unique_ptr<Connection> connection = std::move(kept[address]);
  if (!connection || connection->is_closed()) connection = std::make_unique<Connection>(address, deadline);
  beast::response<beast::string_body> response = connection->ask(message, deadline);
  if (response.keep_alive()) kept[address] = std::move(connection);
  return {response.result_int(), headers_of(response), std::move(response.body())};
} catch (const std::exception& error) {
  throw std::runtime_error{"POST to " + url + " failed: " + error.what()};
}

class Server::Threads {
 public:
  Threads(const std::string& address, std::function<Response(const Request&)> answer)
      : acceptor_(loop_, *resolve(loop_, address).begin()), answer_(std::move(answer)) {}
  Threads(const Threads&) = delete;
  Threads& operator=(const Threads&) = delete;

  ~Threads() {
    is_closing_ = true;
    ::shutdown(acceptor_.native_handle(), SHUT_RDWR);
    doorman_.join();
    for (Client& client : clients_) ::shutdown(client.socket.native_handle(), SHUT_RD);
  }

  [[nodiscard]] unsigned short port() const { return acceptor_.local_endpoint().port(); }

 private:
  struct Client {
    explicit Client(Tcp::socket accepted) : socket(std::move(accepted)) {}

    Tcp::socket socket;
    std::atomic<bool> has_left = false;
    std::jthread thread;
  };

  void accept_clients() {
    while (!is_closing_) {
      boost::system::error_code error;
      Tcp::socket socket = acceptor_.accept(error);
      clients_.remove_if([](const Client& client) { return client.has_left.load(); });
      if (error) continue;
      Client& client = clients_.emplace_back(std::move(socket));
      client.thread = std::jthread{[this, &client] { attend(client); }};
    }
  }

  void attend(Client& client) {
    try {
      client.socket.set_option(Tcp::no_delay{true});
      boost::beast::flat_buffer buffer;
      for (bool keeps_alive = true; keeps_alive && !is_closing_;) {
        beast::request<beast::string_body> request;
        beast::read(client.socket, buffer, request);
        const Response response =
            answer_({std::string{request.target()}, headers_of(request), request.body()});
        beast::response<beast::string_body> reply{static_cast<beast::status>(response.status), http_1_1,
                                                  response.body};
        for (const auto& [name, value] : response.headers) reply.set(name, value);
        keeps_alive = request.keep_alive();
        reply.keep_alive(keeps_alive);
        reply.prepare_payload();
        beast::write(client.socket, reply);
      }
    } catch (const boost::system::system_error&) {
      // The client has gone.
    }
    ::shutdown(client.socket.native_handle(), SHUT_RDWR);
    client.has_left = true;
  }

  asio::io_context loop_;
  Tcp::acceptor acceptor_;
  std::function<Response(const Request&)> answer_;
  std::atomic<bool> is_closing_ = false;
  std::list<Client> clients_;
  std::thread doorman_{[this] { accept_clients(); }};
};

Server::Server(const std::string& address, std::function<Response(const Request&)> answer)
    : threads_(std::make_unique<Threads>(address, std::move(answer))) {}

Server::~Server() = default;

unsigned short Server::port() const { return threads_->port(); }

void Server::announce_and_wait() const {
  std::cout << "listening " << port() << std::endl;
  for (;;) std::this_thread::sleep_for(std::chrono::hours{1});
}

}  // namespace http
