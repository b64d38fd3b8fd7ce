#include "tools/bench/consumer.hpp"

#if __has_include(<rabbitmq-c/amqp.h>)
#include <rabbitmq-c/amqp.h>
#include <rabbitmq-c/tcp_socket.h>
#else
#include <amqp.h>
#include <amqp_tcp_socket.h>
#endif

#include <sys/time.h>

#include <memory>
#include <stdexcept>

namespace bench {

void consume(std::string url, const char* queue, int count) {
  const auto require = [](bool holds, const char* step) {
    if (!holds) throw std::runtime_error{std::string{"the consumer could not "} + step};
  };
  const auto is_normal = [](const amqp_rpc_reply_t& reply) {
    return reply.reply_type == AMQP_RESPONSE_NORMAL;
  };
  amqp_connection_info place{};
  require(amqp_parse_url(url.data(), &place) == AMQP_STATUS_OK && place.ssl == 0,
          "read the url, which must be amqp://");
  const std::unique_ptr<amqp_connection_state_t_, int (*)(amqp_connection_state_t)> broker{
      amqp_new_connection(), amqp_destroy_connection};
  require(amqp_socket_open(amqp_tcp_socket_new(broker.get()), place.host, place.port) == AMQP_STATUS_OK,
          "connect");
  require(
      is_normal(amqp_login(broker.get(), *place.vhost == '\0' ? "/" : place.vhost, 0, AMQP_DEFAULT_FRAME_SIZE,
                           0, AMQP_SASL_METHOD_PLAIN, place.user, place.password)),
      "log in");
  amqp_channel_open(broker.get(), 1);
  constexpr amqp_boolean_t no_acknowledgements = 1;
  amqp_basic_consume(broker.get(), 1, amqp_cstring_bytes(queue), amqp_empty_bytes, 0, no_acknowledgements, 0,
                     amqp_empty_table);
  require(is_normal(amqp_get_rpc_reply(broker.get())), "subscribe");
  for (; count > 0; --count) {
    amqp_maybe_release_buffers(broker.get());
    amqp_envelope_t envelope{};
    timeval patience{60, 0};
    require(is_normal(amqp_consume_message(broker.get(), &envelope, &patience, 0)), "get every message");
    amqp_destroy_envelope(&envelope);
  }
}

}  // namespace bench
