import javax.jms.BytesMessage;
import javax.jms.Connection;
import javax.jms.DeliveryMode;
import javax.jms.JMSException;
import javax.jms.Message;
import javax.jms.MessageProducer;
import javax.jms.Session;
import javax.jms.TextMessage;
import org.apache.activemq.ActiveMQConnectionFactory;

/**
 * Answers two reports, each with a description of what JMS showed it, then asks the field a question and prints the
 * answer. It knows nothing of JIMS. The argument is the broker's URL.
 */
public class BackOffice {
    public static void main(String[] args) throws JMSException {
        Connection connection = new ActiveMQConnectionFactory(args[0]).createConnection();
        connection.start();
        Session session = connection.createSession(false, Session.AUTO_ACKNOWLEDGE);
        MessageProducer producer = session.createProducer(null);
        var reports = session.createConsumer(session.createQueue("reports"));
        for (int i = 0; i < 2; i++) {
            Message report = reports.receive();
            Message reply = echo(session, report);
            reply.setJMSCorrelationID(report.getJMSCorrelationID());
            reply.setJMSType("answer");
            long minutes = (report.getJMSExpiration() - System.currentTimeMillis()) / 60_000;
            reply.setStringProperty("saw", String.format("priority=%d type=%s depth=%d tens-of-minutes=%d persistent=%b", report.getJMSPriority(),
                report.getJMSType(), report.getIntProperty("depth"), minutes / 10, report.getJMSDeliveryMode() == DeliveryMode.PERSISTENT));
            producer.send(report.getJMSReplyTo(), reply, DeliveryMode.PERSISTENT, 8, 30 * 60_000);
        }

        var answers = session.createTemporaryQueue();
        Message question = session.createTextMessage("how deep?");
        question.setJMSReplyTo(answers);
        producer.send(session.createQueue("orders.ridge"), question);
        TextMessage answer = (TextMessage) session.createConsumer(answers).receive();
        System.out.println("answer: " + answer.getText() + ", correlated: " + question.getJMSMessageID().equals(answer.getJMSCorrelationID()));
        connection.close();
    }

    private static Message echo(Session session, Message message) throws JMSException {
        if (message instanceof TextMessage text) {
            return session.createTextMessage(text.getText());
        }
        BytesMessage bytes = (BytesMessage) message, copy = session.createBytesMessage();
        byte[] body = new byte[(int) bytes.getBodyLength()];
        bytes.readBytes(body);
        copy.writeBytes(body);
        return copy;
    }
}
