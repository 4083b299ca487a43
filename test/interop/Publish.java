import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import javax.jms.Connection;
import javax.jms.DeliveryMode;
import javax.jms.Message;
import javax.jms.Session;
import org.apache.activemq.ActiveMQConnectionFactory;

/**
 * Publishes messages with typed properties, which ActiveMQ's STOMP cannot. The arguments are the broker's URL and a
 * topic. Each line of input is a body, then header names and values in turn, with tabs between.
 */
public class Publish {
    public static void main(String[] args) throws Exception {
        Connection connection = new ActiveMQConnectionFactory(args[0]).createConnection();
        Session session = connection.createSession(false, Session.AUTO_ACKNOWLEDGE);
        var producer = session.createProducer(session.createTopic(args[1]));
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            String[] fields = line.split("\t", -1);
            Message message = session.createTextMessage(fields[0]);
            for (int i = 1; i < fields.length; i += 2) {
                String name = fields[i], value = fields[i + 1];
                if (value.isEmpty()) {
                    continue;
                }
                switch (name) {
                    case "priority" -> producer.setPriority(Integer.parseInt(value));
                    case "persistent" -> producer.setDeliveryMode(Boolean.parseBoolean(value) ? DeliveryMode.PERSISTENT : DeliveryMode.NON_PERSISTENT);
                    case "type" -> message.setJMSType(value);
                    case "correlation-id" -> message.setJMSCorrelationID(value);
                    case "depth" -> message.setLongProperty(name, Long.parseLong(value));
                    case "ratio" -> message.setDoubleProperty(name, Double.parseDouble(value));
                    case "ok" -> message.setBooleanProperty(name, Boolean.parseBoolean(value));
                    default -> message.setStringProperty(name, value);
                }
            }
            producer.send(message);
        }
        connection.close();
    }
}
